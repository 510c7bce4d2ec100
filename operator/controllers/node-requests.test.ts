import { expect, test } from 'vitest';
import { endedBootsOf, nodeRequests } from './node-requests.ts';

const holder = { hostId: 'h', bootId: 'b1' };
const waiter = { namespace: 'ns', locks: [{ name: 'data', heldBy: [holder] }] };
const lockNode = { status: { pods: [waiter, waiter] } };
const host = (bootId, more = {}) => ({ bootId, endedBootIds: [], outOfService: false, ...more });

test.each([
  ['is not of this cluster', [], false],
  ['is in the same boot', [host('b1')], false],
  ['is in another boot that does not know the first', [host('b2')], false],
  ['has rebooted', [host('b2', { endedBootIds: ['b1'] })], true],
  ['is out of service', [host('b1', { outOfService: true })], true],
  ['has a clone that is out of service', [host('b1'), host('b9', { outOfService: true })], false],
  [
    'has a clone that copied its history',
    [host('b1'), host('b9', { endedBootIds: ['b1'] })],
    false,
  ],
])('a holder whose host %s', (_, hosts, stopped) => {
  const spec = nodeRequests(lockNode, { hostsWithId: () => hosts, breakOf: () => undefined });
  expect(spec).toEqual({ stoppedHosts: stopped ? [holder] : [], breaks: [] });
});

test("a break is passed on once, and only for this node's locks", () => {
  const breaking = (key) =>
    nodeRequests(lockNode, {
      hostsWithId: () => [],
      breakOf: (it) => (it === key ? { token: 4 } : undefined),
    }).breaks;
  expect(breaking('ns/data')).toEqual([{ namespace: 'ns', name: 'data', token: 4 }]);
  expect(breaking('other/data')).toEqual([]);
});

test.each([
  [{ state: 'Waiting', reason: 'MountedWithoutLock', attempt: 'a' }, []],
  [{ state: 'Fencing', reason: 'MountedWithoutLock', attempt: 'a' }, []],
  [{ state: 'Fenced', reason: 'MountedWithoutLock', attempt: 'a' }, ['old']],
  [{ state: 'Waiting', reason: 'HolderSilent', attempt: 'a' }, ['old']],
  [{ state: 'Fencing', reason: 'RanWithoutLock' }, ['old']],
])('a rebooted node with the pod %j has ended the boots %j', (pod, want) => {
  expect(endedBootsOf({ status: { endedBootIds: ['old'], pods: [pod] } })).toEqual(want);
});
