import { expect, test } from 'vitest';
import { DiskLockSpec } from '../../crds/disk-lock.ts';
import { ClaimUser } from './claim-users.ts';
import { unlockedStatus } from './unlocked-pods.ts';

const SPECS = {
  whole: { claimName: 'data' },
  vm1: { claimName: 'data', path: 'vm1' },
  vm2: { claimName: 'data', path: 'vm2' },
  allowing: { claimName: 'data', unlockedPods: 'Allow' },
  other: { claimName: 'other' },
};
const lockOf = (name) => ({
  metadata: { namespace: 'ns', name },
  spec: DiskLockSpec.parse(SPECS[name]),
});
const findLock = (key) => lockOf(key.replace('ns/', ''));

const VOLUMES = [{ name: 'v', persistentVolumeClaim: { claimName: 'data' } }];
function userOf(name, locks, { gate = 'disklock-gate', volumes = VOLUMES } = {}) {
  const annotations = { note: 'private', ...(locks && { 'disklock.io/locks': locks }) };
  return ClaimUser.parse({
    metadata: { namespace: 'ns', name, uid: `uid-${name}`, resourceVersion: '1', annotations },
    spec: { volumes, initContainers: [{ name: gate, env: [{ name: 'A', value: 'private' }] }] },
  });
}

test('a pod is kept as a few names, and one with no claim not at all', () => {
  expect(userOf('a', 'whole')).toEqual({
    party: { pod: 'a', uid: 'uid-a' },
    namespace: 'ns',
    claims: ['data'],
    locks: ['whole'],
  });
  expect(userOf('a', undefined, { volumes: [{ name: 'v', emptyDir: {} }] })).toBeNull();
});

const USERS = [
  userOf('silent'),
  userOf('holder', 'whole'),
  userOf('reader', 'whole:ro'),
  userOf('file', 'vm1'),
  userOf('elsewhere', 'other'),
  userOf('ungated', 'whole', { gate: 'setup' }),
];

test.each([
  ['whole', ['elsewhere', 'file', 'silent', 'ungated']],
  ['vm2', ['elsewhere', 'silent', 'ungated']],
  ['allowing', undefined],
])('the DiskLock %s lists %j', (name, pods) => {
  const { unlockedPods } = unlockedStatus(lockOf(name), USERS, findLock);
  expect(unlockedPods?.map(({ pod }) => pod)).toEqual(pods);
});

test('a crowd is counted and cut short, and a new leader keeps the list until it has seen all pods', () => {
  const crowd = Array.from({ length: 200 }, (_, index) => userOf(`p${index}`));
  const status = unlockedStatus(lockOf('whole'), crowd, findLock);
  expect([status.unlockedPods.length, status.unlockedPodCount]).toEqual([128, 200]);
  expect(unlockedStatus({ ...lockOf('whole'), status }, undefined, findLock)).toEqual(status);
  expect(unlockedStatus({ ...lockOf('whole'), status }, [], findLock)).toEqual({});
});
