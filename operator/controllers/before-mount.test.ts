import { expect, test } from 'vitest';
import { knownObstacles } from './before-mount.ts';

const heldAs = (mode, phase = 'Held') => ({ phase, holders: [{ pod: 'db', node: 'n1', mode }] });

test.each([
  ['data', 'fcntl', heldAs('shared'), ['data, held by db on n1']],
  ['data:shared', 'fcntl', heldAs('exclusive', 'Fencing'), ['data, held by db on n1']],
  ['data:shared', 'fcntl', heldAs('shared'), []],
  ['data:ro', 'fcntl', heldAs('exclusive'), []],
  ['data', 'nop', heldAs('exclusive'), []],
  // Only a waiter on a node can take over from a holder that is lost.
  ['data', 'fcntl', heldAs('exclusive', 'Unknown'), []],
  ['data', 'fcntl', undefined, []],
])('%s with %s and %j is kept from the scheduler by %j', (locks, driver, status, want) => {
  const pod = {
    metadata: { namespace: 'ns', annotations: { 'disklock.io/locks': locks } },
    status: {},
  };
  expect(knownObstacles(pod, () => ({ spec: { driver }, status }))).toEqual(want);
});
