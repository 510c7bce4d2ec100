import { expect, test } from 'vitest';
import { judgeHandover } from './judge.ts';
import { wholePods } from './pods.ts';

const since = '2030-01-01T00:00:00Z';
const data = { name: 'data', mode: 'exclusive', heldBy: [] };
const heldBy = (...names) => [{ ...data, heldBy: names.map((it) => ({ name: `ns/${it}` })) }];
const podOf = (name, image = 'one') =>
  wholePods.schema.parse({
    metadata: { name, namespace: 'ns', uid: name, resourceVersion: '1' },
    spec: { nodeName: 'node', containers: [{ name: 'app', image }] },
    status: { containerStatuses: [{ name: 'app', state: { running: {} } }] },
  });
const side = (name, report, more = {}) => ({
  pod: podOf(name),
  report,
  isReachable: true,
  ...more,
});

const holder = { state: 'Held', locks: [data] };
const told = { ...holder, handover: { uid: 'h', state: 's1' } };
const released = { ...told, state: 'Unlocked', locks: [] };
const waiter = { state: 'Waiting', locks: heldBy('a') };
const incoming = { state: 'Unlocked', locks: [], standsBy: true };
const paired = { phase: 'Pending', since, locks: ['data'], source: {}, target: {}, conditions: [] };
const invited = { ...paired, phase: 'Prepared', state: 's1' };
const calledOff = { ...invited, calledOff: { reason: 'TimedOut', message: '' } };

function judge({ mode = 'Live', status, source, target, afterS = 1, rival, b }) {
  const spec = { from: 'a', to: 'b', mode, timeout: '2m' };
  const { progress, reason, action } = judgeHandover({
    handover: { metadata: { uid: 'h', namespace: 'ns', creationTimestamp: since }, spec, status },
    source: side('a', source),
    target: side('b', target, b),
    rival,
    nowMs: Date.parse(since) + afterS * 1000,
  });
  return [progress.phase, reason, action?.kind].filter(Boolean).join(' ');
}

const cold = { mode: 'Cold', status: paired, source: told, target: waiter };

test.each([
  ['Pending Preparing', { source: holder, target: waiter }],
  ['Pending OtherHandover', { source: holder, target: waiter, rival: 'other' }],
  ['Pending PodMissing', { source: holder, b: { pod: undefined } }],
  ['Failed TimedOut', { source: holder, b: { pod: undefined }, afterS: 121 }],
  [
    'Failed NothingShared',
    { source: { ...holder, locks: [{ ...data, name: 'x' }] }, target: waiter },
  ],
  ['Pending TargetStarting', { status: paired, source: told, target: waiter }],
  ['Prepared Prepared', { status: paired, source: told, target: incoming }],
  ['Released Released', { status: invited, source: released, target: incoming }],
  ['Succeeded Succeeded', { status: invited, source: released, target: holder }],
  [
    'Prepared Returning',
    { status: invited, source: { ...told, handover: { uid: 'h', state: 's2' } }, target: incoming },
  ],
  ['Prepared Returning', { status: calledOff, source: released, target: incoming }],
  ['Succeeded Succeeded', { status: calledOff, source: released, target: holder }],
  ['Failed TimedOut', { status: calledOff, source: holder, target: incoming }],
  ['Failed TimedOut', { status: calledOff, source: released, target: incoming, afterS: 31 }],
  ['Prepared Prepared evict', cold],
  ['Pending Preparing', { ...cold, source: holder }],
  ['Pending PullingImages pull', { ...cold, b: { pod: podOf('b', 'two') } }],
  ['Pending TargetNotWaiting', { ...cold, b: { isReachable: false } }],
  ['Pending TargetBlocked', { ...cold, target: { ...waiter, locks: heldBy('a', 'c') } }],
  ['Failed TargetLost', { ...cold, target: { ...waiter, state: 'Fenced' } }],
])('%#: %s', (verdict, facts) => {
  expect(judge(facts)).toBe(verdict);
});
