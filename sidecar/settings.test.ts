import { expect, test } from 'vitest';
import { readSettings } from './settings.ts';

const node = { DISKLOCK_NODE_NAME: 'node1' };

test("a node is never reset unless asked, and the watchdog device is the node's", () => {
  expect(readSettings(node).fencing).toEqual({
    cutOff: 'Alone',
    resetNode: false,
    watchdogDevice: '/proc/1/root/dev/watchdog',
  });
  expect(readSettings({ ...node, DISKLOCK_RESET_NODE: 'false' }).fencing.resetNode).toBe(false);
});

test('trusted file systems may be spaced as people type them', () => {
  const settings = readSettings({ ...node, DISKLOCK_TRUSTED_FILESYSTEMS: ' gpfs, fuse.mfs,' });
  expect(settings.trustedFilesystems).toEqual(['gpfs', 'fuse.mfs']);
});

test.each([
  ['DISKLOCK_NODE_NAME', ''],
  ['DISKLOCK_KUBELET_DIR', 'var/lib/kubelet'],
  ['DISKLOCK_CUT_OFF', 'Sometimes'],
  ['DISKLOCK_RESET_NODE', 'maybe'],
])('a bad %s is refused by name', (name, value) => {
  expect(() => readSettings({ ...node, [name]: value })).toThrow(name);
});
