import { expect, test } from 'vitest';
import { judgePod } from './pod-verdict.ts';

const podOf = (held, phase = 'Pending') => ({
  spec: { nodeName: 'n1' },
  status: { phase, conditions: held ? [{ type: 'disklock.io/Held', status: held }] : [] },
});
const seen = (state, { reachable = true, heldBy = [], ...more } = {}) => ({
  reachable,
  pod: {
    state,
    reason: '',
    message: '',
    locks: [{ name: 'data', mode: 'exclusive', heldBy }],
    ...more,
  },
});

test.each([
  ['held', podOf(), seen('Held'), true, ['True', 'Held', 'Normal']],
  ['renewing late', podOf(), seen('Failing'), true, ['True', 'Failing', 'Warning']],
  ['paused', podOf(), seen('Paused'), true, ['False', 'Paused', 'Warning']],
  ['about to acquire', podOf(), seen('Waiting'), true, ['False', 'Waiting', undefined]],
  [
    'stalled',
    podOf(),
    seen('Waiting', { reason: 'DiskFull' }),
    true,
    ['False', 'DiskFull', 'Warning'],
  ],
  [
    'on a lost node',
    podOf('True'),
    seen('Held', { reachable: false }),
    true,
    ['Unknown', 'NodeUnreachable', 'Warning'],
  ],
  ['finished', podOf('True', 'Succeeded'), undefined, true, ['False', 'Released', undefined]],
  ['on a node with no sidecar', podOf(), undefined, false, ['False', 'SidecarMissing', 'Warning']],
  [
    'missing its whole report',
    podOf('True'),
    undefined,
    false,
    ['Unknown', 'SidecarMissing', 'Warning'],
  ],
  ['not reported yet', podOf(), undefined, true, [undefined, undefined, undefined]],
])('a pod that is %s', (_, pod, sighting, nodeReports, want) => {
  const judged = judgePod(pod, sighting, nodeReports);
  expect([judged?.verdict.status, judged?.verdict.reason, judged?.announce]).toEqual(want);
});

test('a waiter is told who is in the way, on one line', () => {
  const heldBy = [{ name: 'ns/a\n', node: 'n2', mode: 'shared', token: 3 }];
  expect(judgePod(podOf(), seen('Waiting', { heldBy }), true).verdict.message).toBe(
    'Waiting for data, held by ns/a\\u{a} on n2 (shared, token 3).',
  );
});

test('a holder is told the limits of its protection', () => {
  const told = (reason, message) =>
    judgePod(podOf(), seen('Held', { reason, message }), true).verdict.message;
  expect(told('Held', 'All locks are held.')).toBe('Holds data (exclusive).');
  expect(told('LocalFilesystem', 'One node only.')).toBe('Holds data (exclusive). One node only.');
});
