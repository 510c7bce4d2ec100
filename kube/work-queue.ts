import type { Logger } from 'pino';
import { Counter } from 'prom-client';
import { hasCode } from './api-error.ts';
import { aborted, type Backoff, backoffMs } from './waiting.ts';

/**
 * Works out from the current state what `key` needs. A rejection is retried, later each time. A
 * number asks for another run after that many milliseconds.
 */
export type Reconcile = (key: string, signal: AbortSignal) => Promise<number | undefined | void>;

export type QueueOptions = Readonly<{ concurrency?: number; backoff?: Backoff }>;

const reconciles = new Counter({
  name: 'disklock_reconciles_total',
  help: 'Runs of a controller. A conflict only says that a cache was a moment behind.',
  labelNames: ['controller', 'result'],
});

/**
 * Invariants: a key waits at most once, so the queue is bounded by the number of objects; a key
 * never runs twice at once; a key added while it runs, runs again.
 */
export class WorkQueue {
  readonly #reconcile: Reconcile;
  readonly #log: Logger;
  /** What its log and its metrics call it. */
  readonly #controller: string;
  readonly #concurrency: number;
  readonly #backoff: Backoff;
  readonly #waiting = new Set<string>();
  readonly #running = new Map<string, Promise<void>>();
  readonly #retries = new Map<string, Readonly<{ failures: number; timer: NodeJS.Timeout }>>();
  #signal: AbortSignal | undefined;

  constructor(reconcile: Reconcile, log: Logger, options: QueueOptions = {}) {
    this.#reconcile = reconcile;
    this.#log = log;
    this.#controller = String(log.bindings().controller ?? 'Report');
    for (const result of ['success', 'conflict', 'error']) this.#count(result, 0);
    this.#concurrency = options.concurrency ?? 1;
    this.#backoff = options.backoff ?? { firstMs: 100, maxMs: 30_000 };
  }

  add(key: string): void {
    if (this.#waiting.has(key)) return;
    this.#waiting.add(key);
    // Deferred, so that a reconcile never sees a cache in the middle of an update.
    queueMicrotask(() => this.#dispatch());
  }

  /** Works until the signal aborts, then waits for what is running. Never rejects. */
  async run(signal: AbortSignal): Promise<void> {
    this.#signal = signal;
    this.#dispatch();
    await aborted(signal);
    await Promise.all(this.#running.values());
    for (const { timer } of this.#retries.values()) clearTimeout(timer);
  }

  #count(result: string, times = 1): void {
    reconciles.inc({ controller: this.#controller, result }, times);
  }

  #dispatch(): void {
    const signal = this.#signal;
    if (signal === undefined || signal.aborted) return;
    for (const key of this.#waiting) {
      if (this.#running.size >= this.#concurrency) return;
      if (this.#running.has(key)) continue;
      this.#waiting.delete(key);
      const work = this.#attempt(key, signal).finally(() => {
        this.#running.delete(key);
        this.#dispatch();
      });
      this.#running.set(key, work);
    }
  }

  async #attempt(key: string, signal: AbortSignal): Promise<void> {
    const earlier = this.#retries.get(key);
    clearTimeout(earlier?.timer);
    this.#retries.delete(key);
    try {
      const againMs = await this.#reconcile(key, signal);
      this.#count('success');
      if (typeof againMs !== 'number') return;
      this.#retries.set(key, { failures: 0, timer: setTimeout(() => this.add(key), againMs) });
    } catch (error) {
      if (signal.aborted) return;
      const failures = (earlier?.failures ?? 0) + 1;
      // A conflict, or a vanished object, only says that the cache was a moment behind.
      const level = hasCode(error, 404, 409) && failures < 5 ? 'debug' : 'warn';
      this.#count(level === 'debug' ? 'conflict' : 'error');
      this.#log[level]({ key, failures, err: error }, 'reconcile failed');
      const timer = setTimeout(() => this.add(key), backoffMs(failures, this.#backoff));
      this.#retries.set(key, { failures, timer });
    }
  }
}
