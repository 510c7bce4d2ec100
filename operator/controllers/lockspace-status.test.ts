import { expect, test } from 'vitest';
import { LockspaceSpec, LockspaceStatus } from '../../crds/lockspace.ts';
import { lockspaceStatus } from './lockspace-status.ts';

const spec = LockspaceSpec.parse({ volumes: ['a', 'b', 'c'].map((it) => ({ claimName: it })) });
const trouble = { reason: 'WrongVolume', message: 'Mount it.' };
const seeing = (...ids) => ({ volumes: ids.map((volumeId) => ({ volumeId })) });
const whole = seeing('x', 'y', 'z');
const node = (name, report, more) => ({
  name,
  isSelected: true,
  isReachable: true,
  report,
  ...more,
});
const holders = [{ pod: 'shop/db', node: 'n1' }];

function statusOf(nodes, { status, metadata = {}, now = 0, ...facts } = {}) {
  const all = { nodes, holders: [], claimTroubles: [], ...facts };
  return lockspaceStatus({ metadata, spec, status }, all, new Date(now));
}

test.for([
  ['all have joined', [node('n1', whole)], {}, ['Joined'], 'Joined', 'Whole'],
  [
    'no node is selected',
    [node('n1', undefined, { isSelected: false })],
    {},
    [],
    'NoNodes',
    'Whole',
  ],
  ['no pod has started', [node('n1')], {}, ['Joining'], 'Joining', 'NodeNotJoined'],
  [
    'a claim is missing',
    [node('n1')],
    { claimTroubles: ['No.'] },
    ['Joining'],
    'ClaimUnusable',
    'NodeNotJoined',
  ],
  [
    'a majority is unusable',
    [node('n1', { ...whole, trouble })],
    {},
    ['Joining'],
    'WrongVolume',
    'NodeNotJoined',
  ],
  [
    'a minority is',
    [node('n1', { volumes: [{}, {}, { trouble }] })],
    {},
    ['Joined'],
    'Joined',
    'VolumeUnusable',
  ],
  [
    'a node is lost',
    [node('n1', whole, { isReachable: false }), node('n2', whole)],
    {},
    ['Joining', 'Joined'],
    'Joined',
    'NodeNotJoined',
  ],
  [
    "a holder's node is deselected",
    [node('n1', whole, { isSelected: false }), node('n2', whole)],
    { holders },
    ['Leaving', 'Joined'],
    'Joined',
    'Whole',
  ],
  [
    'it is deleted in use',
    [node('n1', whole), node('n2', whole)],
    { holders, metadata: { deletionTimestamp: 'now' } },
    ['Leaving'],
    'DeletionBlocked',
    'Whole',
  ],
])('when %s', ([, nodes, facts, states, ready, degraded]) => {
  const status = statusOf(nodes, facts);
  expect(status.nodes.map(({ state }) => state)).toEqual(states);
  expect(status.conditions.map(({ reason }) => reason)).toEqual([ready, degraded]);
  const stored = LockspaceStatus.parse(JSON.parse(JSON.stringify(status)));
  expect(
    statusOf(nodes, Object.assign({ status: stored, now: 1e9 }, facts)),
    'no new write',
  ).toStrictEqual(stored);
});

test("a volume's first id stays, and no id is given to two volumes", () => {
  const status = statusOf([node('n1', seeing('x', 'x')), node('n2', seeing('other'))]);
  expect(status.volumeIds).toEqual(['x', '', '']);
  expect(statusOf([node('n2', seeing('other', 'y'))], { status }).volumeIds).toEqual([
    'x',
    'y',
    '',
  ]);
});

test('the caretaker stays for as long as it is joined', () => {
  const status = statusOf([node('n1'), node('n2', whole)]);
  expect(statusOf([node('n1', whole), node('n2', whole)], { status }).caretaker).toBe('n2');
  expect(statusOf([node('n1', whole), node('n2')], { status }).caretaker).toBe('n1');
});
