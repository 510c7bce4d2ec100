import { Counter, Gauge, Histogram, Registry, register } from 'prom-client';
import { pause } from '../kube/waiting.ts';
import { type OwnerStatus, type Phase, phaseSchema } from '../locks/keeper/protocol.ts';
import type { Vitals } from '../locks/keeper/vitals.ts';

/** A scrape must not hang with the keeper. */
const KEEPER_PATIENCE_MS = 2_000;
const RENEWALS = 'disklock_renewal_duration_seconds';

const isWaiting = (phase: Phase | undefined): boolean =>
  phase === 'starting' || phase === 'waiting';
const isFenced = (phase: Phase | undefined): boolean => phase === 'fencing' || phase === 'fenced';

type Tracked = Readonly<{ namespace: string; pod: string; status: OwnerStatus; sinceMs: number }>;

/** The node's metrics. Nothing here is on the path of a lock. */
export class NodeMetrics {
  readonly #askKeeper: () => Promise<Vitals>;
  readonly #pods = new Map<string, Tracked>();
  readonly #totals = new Registry();
  readonly #waits = new Histogram({
    name: 'disklock_wait_duration_seconds',
    help: "From a pod's first try for its locks to their grant.",
    buckets: [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800, 7200],
    registers: [this.#totals],
  });
  readonly #fences = new Counter({
    name: 'disklock_fences_total',
    help: 'Pods that this node has fenced.',
    labelNames: ['reason'],
    registers: [this.#totals],
  });
  /** One question at a time, so that a keeper that is stopped collects no queue of them. */
  #asking: Promise<Vitals | undefined> | undefined;

  constructor(askKeeper: () => Promise<Vitals>) {
    this.#askKeeper = askKeeper;
    this.#fences.inc({ reason: 'StorageStalled' }, 0);
  }

  note(status: OwnerStatus): void {
    const { id, labels, phase, reason } = status;
    const { namespace, name: pod } = labels;
    // The keeper may also serve commands of the host.
    if (namespace === undefined || pod === undefined) return;
    const earlier = this.#pods.get(id);
    const was = earlier?.status.phase;
    const nowMs = performance.now();
    if (earlier && isWaiting(was) && phase === 'held') {
      this.#waits.observe((nowMs - earlier.sinceMs) / 1000);
    }
    if (isFenced(phase) && !isFenced(was)) this.#fences.inc({ reason });
    const sinceMs = earlier && isWaiting(was) ? earlier.sinceMs : nowMs;
    if (phase === 'released') this.#pods.delete(id);
    else this.#pods.set(id, { namespace, pod, status, sinceMs });
  }

  async render(isReady: boolean): Promise<string> {
    const vitals = await this.#vitals();
    const now = new Registry();
    const gauge = (name: string, help: string, ...labelNames: string[]): Gauge =>
      new Gauge({ name, help, labelNames, registers: [now] });
    gauge('disklock_node_ready', '1 if the node can grant locks.').set(Number(isReady));
    gauge('disklock_keeper_up', '1 if the keeper answered this scrape.').set(vitals ? 1 : 0);
    const pods = gauge('disklock_pods', 'Pods that hold or wait for locks here.', 'phase');
    for (const phase of phaseSchema.options) if (phase !== 'released') pods.set({ phase }, 0);
    const help = 'How long a pod has waited for its locks.';
    const waiting = gauge('disklock_waiting_seconds', help, 'namespace', 'pod', 'reason');
    for (const { namespace, pod, status, sinceMs } of this.#pods.values()) {
      pods.inc({ phase: status.phase });
      if (!isWaiting(status.phase)) continue;
      waiting.set({ namespace, pod, reason: status.reason }, (performance.now() - sinceMs) / 1000);
    }
    const perLock = (name: string, text: string): Gauge =>
      gauge(name, text, 'namespace', 'pod', 'lock');
    const left = perLock(
      'disklock_time_to_fence_seconds',
      'Until a holder is stopped or paused, if no renewal succeeds. Negative once that is past.',
    );
    const setting = perLock('disklock_failover_after_seconds', "A grant's failoverAfter.");
    for (const { ownerId, name: lock, fenceInMs, failoverAfterMs } of vitals?.locks ?? []) {
      const { namespace, pod } = this.#pods.get(ownerId) ?? {};
      if (namespace === undefined || pod === undefined) continue;
      left.set({ namespace, pod, lock }, fenceInMs / 1000);
      setting.set({ namespace, pod, lock }, failoverAfterMs / 1000);
    }
    const text = await Registry.merge([register, this.#totals, now]).metrics();
    return vitals ? `${text}\n${renewalsAsText(vitals.renewals)}` : text;
  }

  async #vitals(): Promise<Vitals | undefined> {
    this.#asking ??= this.#askKeeper()
      .catch(() => undefined)
      .finally(() => (this.#asking = undefined));
    const done = new AbortController();
    const givenUp = pause(KEEPER_PATIENCE_MS, done.signal).then(() => undefined);
    return Promise.race([this.#asking, givenUp]).finally(() => done.abort());
  }
}

/** The keeper keeps these totals, and the library cannot be handed a histogram's. */
function renewalsAsText({ buckets, count, sumMs, failures }: Vitals['renewals']): string {
  return [
    `# HELP ${RENEWALS} How long renewals took, failed ones included.`,
    `# TYPE ${RENEWALS} histogram`,
    ...buckets.map((it) => `${RENEWALS}_bucket{le="${it.upToMs / 1000}"} ${it.count}`),
    `${RENEWALS}_bucket{le="+Inf"} ${count}`,
    `${RENEWALS}_sum ${sumMs / 1000}`,
    `${RENEWALS}_count ${count}`,
    '',
    '# HELP disklock_renewal_failures_total Renewals that ended in an error.',
    '# TYPE disklock_renewal_failures_total counter',
    `disklock_renewal_failures_total ${failures}`,
    '',
  ].join('\n');
}
