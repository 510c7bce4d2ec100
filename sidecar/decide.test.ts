import { expect, test } from 'vitest';
import { gateVerdict, nextStep, type Observed, type Step, wantsSocket } from './decide.ts';

const atGate: Observed = {
  life: 'live',
  volume: 'mounted',
  processes: 'other',
  phase: 'none',
  isKeeperConnected: true,
  wasFenced: false,
  request: 'none',
};
const waiting = { phase: 'waiting', request: 'asked' } as const;
const running = { phase: 'held', processes: 'guarded' } as const;
const tornDown = { phase: 'held', volume: 'removed', processes: 'none' } as const;

test.each<[string, Partial<Observed>, Step]>([
  ['asks for nothing until a gate comes', {}, 'none'],
  ['acquires for a gate', { request: 'ready' }, 'acquire'],
  ['acquires nothing for a pod being deleted', { request: 'ready', life: 'deleted' }, 'none'],
  ['acquires nothing for a pod once fenced', { request: 'ready', wasFenced: true }, 'none'],
  ['leaves a waiter alone', waiting, 'none'],
  ['ends the wait of a gate that went', { ...waiting, request: 'none' }, 'withdraw'],
  ['starts afresh for another gate or DiskLock', { ...waiting, request: 'ready' }, 'withdraw'],
  ['ends the wait of a deleted pod', { ...waiting, life: 'deleted' }, 'withdraw'],
  ['keeps the lock of a running pod', running, 'none'],
  ['keeps the lock of an empty cgroup', { phase: 'held', processes: 'none' }, 'none'],
  ['keeps the lock before the cache has synced', { ...running, life: 'unknown' }, 'none'],
  ['keeps the lock of processes that lost a volume', { ...running, volume: 'removed' }, 'none'],
  ['keeps the lock if the kubelet is not found', { ...tornDown, volume: 'unknown' }, 'none'],
  ['releases as soon as deletion is asked for', { ...running, life: 'deleted' }, 'release'],
  ['releases a finished pod', { phase: 'held', life: 'finished' }, 'release'],
  ['releases a paused pod that is deleted', { phase: 'paused', life: 'deleted' }, 'release'],
  ['releases after the teardown, with no API server', { ...tornDown, life: 'unknown' }, 'release'],
  ['fences a pod that skipped its gate', { processes: 'guarded' }, 'fence'],
  ['fences a pod that runs while its gate waits', { ...waiting, processes: 'guarded' }, 'fence'],
  ['fences a deleted pod that has no grant', { processes: 'guarded', life: 'deleted' }, 'fence'],
  [
    'fences nobody while the keeper is away',
    { processes: 'guarded', isKeeperConnected: false },
    'none',
  ],
  ['lets a fence finish', { phase: 'fencing', life: 'deleted' }, 'none'],
  ['keeps a fence on record until the deletion', { phase: 'fenced', life: 'finished' }, 'none'],
  ['forgets a fenced pod that is deleted', { phase: 'fenced', life: 'deleted' }, 'release'],
])('%s', (_rule, facts, step) => {
  expect(nextStep({ ...atGate, ...facts })).toBe(step);
});

test.each<[string, Partial<Observed>, boolean]>([
  ['a new pod', { processes: 'none' }, true],
  ['a pod whose volume is not mounted yet', { volume: 'unknown' }, false],
  ['a waiter that is deleted', { ...waiting, life: 'deleted' }, false],
  ['a pod without a grant, with no API server', { life: 'unknown' }, false],
  ['a holder, with no API server', { ...running, life: 'unknown' }, true],
  ['a holder between two containers', { phase: 'held', processes: 'none' }, true],
  ['a holder in its grace period', { ...running, life: 'deleted' }, true],
  [
    'a deleted holder with no process left',
    { phase: 'held', life: 'deleted', processes: 'none' },
    false,
  ],
  ['a holder torn down with no API server', { ...tornDown, life: 'unknown' }, false],
  ['a finished pod', { life: 'finished' }, false],
  ['a pod whose locks are being released', { phase: 'releasing' }, false],
  ['a fenced pod', { phase: 'fenced' }, false],
])('the socket of %s', (_pod, facts, isOpen) => {
  expect(wantsSocket({ ...atGate, ...facts })).toBe(isOpen);
});

test.each<[Partial<Observed>, string]>([
  [{ phase: 'held' }, 'admit'],
  [{ phase: 'held', life: 'unknown' }, 'admit'],
  [{ phase: 'held', isKeeperConnected: false }, 'wait'],
  [{ phase: 'held', life: 'deleted' }, 'ended'],
  [{ phase: 'held', wasFenced: true }, 'fenced'],
  [{ phase: 'starting' }, 'wait'],
  [{ phase: 'failing' }, 'wait'],
  [{ phase: 'paused' }, 'wait'],
  [{ phase: 'releasing' }, 'wait'],
  [{ phase: 'fencing' }, 'fenced'],
])('a gate with %o is told: %s', (facts, verdict) => {
  expect(gateVerdict({ ...atGate, ...facts })).toBe(verdict);
});

const reserved = { placement: 'reserved', volume: 'unknown', processes: 'none' } as const;
const granted = { ...reserved, phase: 'held' } as const;

test.each<[string, Partial<Observed>, Step]>([
  ['acquires with no gate', { ...reserved, request: 'ready' }, 'acquire'],
  [
    'acquires nothing once it is bound',
    { ...reserved, request: 'ready', placement: 'bound' },
    'none',
  ],
  ['fences a pod that is mounted with no grant', { placement: 'bound' }, 'fence'],
  [
    'ends a wait that is no longer wanted',
    { ...reserved, ...waiting, placement: 'over' },
    'withdraw',
  ],
  ['gives back a grant that is no longer wanted', { ...granted, placement: 'over' }, 'release'],
  ['keeps it after a restart', { ...granted, placement: 'unknown', life: 'unknown' }, 'none'],
  [
    'keeps it while the kubelet sets up',
    { ...granted, placement: 'bound', volume: 'removed' },
    'none',
  ],
  [
    'keeps it for a kubelet that may lag',
    { ...granted, placement: 'bound', life: 'deleted' },
    'none',
  ],
  ['says what to flush', { phase: 'held', placement: 'bound', hasNewMounts: true }, 'noteMounts'],
])('before the mount: %s', (_rule, observed, step) => {
  expect(nextStep({ ...atGate, ...observed })).toBe(step);
});

test('a gate waits until the keeper knows what to flush', () => {
  expect(gateVerdict({ ...atGate, phase: 'held', hasNewMounts: true })).toBe('wait');
});
