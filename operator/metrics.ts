import { Counter, Gauge, Histogram } from 'prom-client';
import type { DiskLock, DiskLockStatus } from '../crds/disk-lock.ts';
import { HANDOVER_MODES } from '../crds/lock-handover.ts';

type Locks = Readonly<{ values(): DiskLock[] }>;
type Sample = readonly [labels: Record<string, string>, value: number];

/** Set while this replica leads. Only the leader reports on locks, so that none is counted twice. */
let led: Locks | undefined;

export async function whileLeading(locks: Locks, term: Promise<void>): Promise<void> {
  led = locks;
  try {
    await term;
  } finally {
    led = undefined;
  }
}

new Gauge({
  name: 'disklock_operator_leader',
  help: '1 on the replica that runs the controllers.',
  collect() {
    this.set(led ? 1 : 0);
  },
});

function perLock(
  name: string,
  help: string,
  labelNames: readonly string[],
  samplesOf: (status: DiskLockStatus) => Sample[],
): void {
  new Gauge({
    name,
    help,
    labelNames: ['namespace', 'lock', ...labelNames],
    collect() {
      this.reset();
      for (const { metadata, status } of led?.values() ?? []) {
        for (const [labels, value] of status ? samplesOf(status) : []) {
          this.set({ namespace: metadata.namespace, lock: metadata.name, ...labels }, value);
        }
      }
    },
  });
}

perLock('disklock_lock_phase', "1 for a DiskLock's phase.", ['phase'], ({ phase }) => [
  [{ phase }, 1],
]);
perLock('disklock_lock_holders', 'Known holders of a DiskLock.', [], (it) => [
  [{}, it.holders.length],
]);
perLock('disklock_lock_waiters', 'Pods that wait for a DiskLock.', [], (it) => [
  [{}, it.waiterCount],
]);
perLock('disklock_lock_unlocked_pods', 'Pods that mount its claim without asking.', [], (it) => [
  [{}, it.unlockedPodCount ?? 0],
]);
perLock(
  'disklock_lock_condition',
  "1 for each of a DiskLock's conditions.",
  ['type', 'status', 'reason'],
  ({ conditions }) => conditions.map(({ type, status, reason }) => [{ type, status, reason }, 1]),
);

const admissions = new Counter({
  name: 'disklock_admissions_total',
  help: 'Pods that asked for a lock at their creation, dry runs included.',
  labelNames: ['result'],
});
for (const result of ['admitted', 'refused', 'error']) admissions.inc({ result }, 0);

export async function countAdmission<T extends { kind: string }>(deciding: Promise<T>): Promise<T> {
  let result = 'error';
  try {
    const decision = await deciding;
    result = decision.kind === 'refuse' ? 'refused' : 'admitted';
    return decision;
  } finally {
    admissions.inc({ result });
  }
}

const OUTCOMES = ['Succeeded', 'Failed'] as const;

export type EndedHandover = Readonly<{
  mode: (typeof HANDOVER_MODES)[number];
  outcome: (typeof OUTCOMES)[number];
  durationMs: number;
}>;

const handovers = new Counter({
  name: 'disklock_handovers_total',
  help: 'Handovers that have ended.',
  labelNames: ['mode', 'outcome'],
});
const handoverDuration = new Histogram({
  name: 'disklock_handover_duration_seconds',
  help: 'From the request for a handover to its end.',
  labelNames: ['mode', 'outcome'],
  buckets: [0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900],
});
// A series that first appears at 1 shows no increase, so its alert would miss the first failure.
for (const mode of HANDOVER_MODES) {
  for (const outcome of OUTCOMES) {
    handovers.inc({ mode, outcome }, 0);
    handoverDuration.zero({ mode, outcome });
  }
}

/** Call once for each handover, after the write that records its end. */
export function countHandover({ mode, outcome, durationMs }: EndedHandover): void {
  handovers.inc({ mode, outcome });
  handoverDuration.observe({ mode, outcome }, Math.max(0, durationMs) / 1000);
}
