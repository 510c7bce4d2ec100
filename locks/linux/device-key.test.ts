// The sysfs here is a directory of files in the kernel's formats, as no test machine has a SAN.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../../test/support/scratch.ts';
import { lockFilesOf } from '../lock-key.ts';
import { deviceKey, keyInSysfs } from './device-key.ts';

const NAA = '6001405d27e5d898d2a4d5e9f8b3c1a0';
const LV = `LVM-${'g'.repeat(32)}06UgP52rhbw3Bo3mdRWeoLpytOSAa2ky`;

test.for([
  ['a SCSI disk', 'WWID', { 'device/wwid': `naa.${NAA}` }, `3${NAA}`],
  ['a partition of it', 'WWID', { partition: '1', '../device/wwid': `naa.${NAA}` }, `3${NAA}`],
  ['its multipath device', 'WWID', { 'dm/uuid': `mpath-3${NAA}` }, `3${NAA}`],
  ['a partition of that', 'WWID', { 'dm/uuid': `part2-mpath-3${NAA}` }, `3${NAA}`],
  ['an EUI', 'WWID', { 'device/wwid': 'eui.0011223344556677' }, '20011223344556677'],
  ['a vendor id', 'WWID', { 'device/wwid': 't10.ATA     A/B  QM01   \\0\\0' }, '1ATA_A_B_QM01'],
  ['an NVMe namespace', 'WWID', { wwid: 'eui.0025385b71b07e2f' }, 'eui.0025385b71b07e2f'],
  ['a logical volume', 'LVMUUID', { 'dm/uuid': LV }, '06UgP5-2rhb-w3Bo-3mdR-WeoL-pytO-SAa2ky'],
  ['a logical volume', 'WWID', { 'dm/uuid': LV }, undefined],
  ['a multipath device', 'LVMUUID', { 'dm/uuid': `mpath-3${NAA}` }, undefined],
  ['a name that leaves the directory', 'WWID', { 'dm/uuid': 'mpath-../x' }, undefined],
  ['a loop device', 'WWID', { size: '0' }, undefined],
])('%s by %s', ([, keyFrom, files, want], context) => {
  const root = scratchDirectory(context);
  for (const [name, text] of Object.entries(files)) {
    const path = join(root, 'disk/it', name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, `${text}\n`);
  }
  symlinkSync('disk/it', join(root, '8:1'));
  expect(keyInSysfs(join(root, '8:1'), keyFrom)).toBe(want);
});

test('storage with no such name is refused, not guessed at', () => {
  const location = { pid: process.pid, directory: '/proc', label: 'claim data' };
  expect(() => deviceKey(location, 'WWID')).toThrow(/claim data by WWID.*key of your own/);
});

test("virtlockd's file for a device is its key, and nothing else is taken as it is", () => {
  expect(lockFilesOf(`3${NAA}`, true)).toEqual({ ...lockFilesOf(`3${NAA}`), fcntl: `3${NAA}` });
  expect(() => lockFilesOf('../x', true)).toThrow(/not the key of a device/);
});
