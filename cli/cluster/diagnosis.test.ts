import { expect, test } from 'vitest';
import { diagnose, diagnoseAbsence, handoversOf } from './diagnosis.ts';
import { events, handovers, Lock, pods } from './views.ts';

const held = (status, reason) => ({ type: 'disklock.io/Held', status, reason, message: 'Said.' });
const gate = (state) => [{ name: 'disklock-gate', state }];
const warning = (kind, name, reason, message) =>
  events.schema.parse({
    metadata: { name: 'e' },
    involvedObject: { kind, name, uid: name },
    reason,
    message,
  });
const evidence = {
  locks: [Lock.parse({ metadata: { name: 'guard' }, spec: { claimName: 'data' } })],
  warnings: [
    warning('Pod', 'db', 'FailedMount', 'no such share'),
    warning('Pod', 'gone', 'Fenced', 'gone was fenced'),
    warning('StatefulSet', 'pg', 'FailedCreate', 'pods.disklock.io denied it'),
    warning('ReplicaSet', 'web-5d9', 'FailedCreate', 'pods.disklock.io denied it'),
    warning('StatefulSet', 'big', 'FailedCreate', 'exceeded quota'),
  ],
};
const running = { containerStatuses: [{ name: 'app', state: { running: {} } }] };
const ungated = { initContainers: [] };
const mounting = { ...ungated, volumes: [{ persistentVolumeClaim: { claimName: 'data' } }] };
const unscheduled = { type: 'PodScheduled', status: 'False', message: '0/2 nodes' };

test.each([
  ['Holding Held', 'Said', { conditions: [held('True', 'Held')] }],
  ['Holding StorageStalled', 'Said', { conditions: [held('True', 'StorageStalled')] }],
  ['Waiting TakeoverUnsafe', 'Said', { conditions: [held('False', 'TakeoverUnsafe')] }],
  ['Stopped Fencing', 'Said', { conditions: [held('False', 'Fencing')] }],
  ['Stopped Paused', 'Said', { ...running, conditions: [held('False', 'Paused')] }],
  ['StandingBy Incoming', 'Said', { conditions: [held('False', 'Incoming')] }],
  ['StandingBy Released', 'Said', { ...running, conditions: [held('False', 'Released')] }],
  ['StandingBy HandedOver', 'Said', { ...running, conditions: [held('False', 'HandedOver')] }],
  ['Stopped HandedOver', 'Said', { phase: 'Succeeded', conditions: [held('False', 'HandedOver')] }],
  ['Stopped Released', 'has ended', { phase: 'Failed', conditions: [held('False', 'Incoming')] }],
  ['Unknown NodeUnreachable', 'Said', { conditions: [held('Unknown', 'NodeUnreachable')] }],
  ['Unknown NotReported', 'kubectl logs db', {}],
  ['Waiting NotScheduled', '0/2 nodes', { conditions: [unscheduled] }, { nodeName: undefined }],
  [
    'Waiting HeldElsewhere',
    'Said',
    { conditions: [held('False', 'HeldElsewhere')] },
    { nodeName: undefined },
  ],
  ['Waiting WaitingForGate', 'no such share', { initContainerStatuses: gate({ waiting: {} }) }],
  [
    'Waiting WaitingForGate',
    'ErrImagePull: denied',
    { initContainerStatuses: gate({ waiting: { reason: 'ErrImagePull', message: 'denied' } }) },
  ],
  [
    'Stopped Released',
    'Gave up',
    {
      phase: 'Failed',
      conditions: [held('False', 'HeldElsewhere')],
      initContainerStatuses: gate({ terminated: { message: 'Gave up.' } }),
    },
  ],
  ['Unlocked NotGated', 'NO lock', {}, ungated, { 'disklock.io/locks': 'data' }],
  ['Unlocked UnlockedPod', '"guard"', {}, mounting],
  ['Unlocked NoLockAsked', 'asks for no lock', {}, ungated],
])('%s: %s', (want, text, status, spec = {}, annotations = {}) => {
  const pod = pods.schema.parse({
    metadata: { name: 'db', uid: 'db', annotations },
    spec: { nodeName: 'a', initContainers: [{ name: 'disklock-gate' }], ...spec },
    status,
  });
  const { state, reason, message } = diagnose(pod, evidence);
  expect([`${state} ${reason}`, message]).toEqual([want, expect.stringContaining(text)]);
});

test.each([
  ['gone', 'Fenced'],
  ['pg-0', 'FailedCreate'],
  ['web', 'FailedCreate'],
  ['pgx-0', undefined],
  ['big-0', undefined],
])('the absence of %s is explained by %s', (name, reason) => {
  expect(diagnoseAbsence(name, evidence)?.reason).toBe(reason);
});

test.each([
  ['one under way', ['3 Prepared'], ['3']],
  ['the latest, if it failed', ['4 Failed', '3 Failed'], ['4']],
  ['no failure that was put right', ['3 Failed', '4 Succeeded'], []],
  ['no failure of an earlier pod of its name', ['1 Failed'], []],
  ["no other pod's", ['3 Prepared other'], []],
])("a pod's handovers are %s", (_, all, want) => {
  const pod = pods.schema.parse({ metadata: { name: 'db', creationTimestamp: '2' }, spec: {} });
  const known = all.map((text) => {
    const [name, phase, to = 'db'] = text.split(' ');
    const metadata = { name, creationTimestamp: name };
    return handovers.schema.parse({ metadata, spec: { from: 'old', to }, status: { phase } });
  });
  expect(handoversOf(pod, known).map(({ name }) => name)).toEqual(want);
});
