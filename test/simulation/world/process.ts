import type { Runtime } from '../../../locks/runtime.ts';
import { SystemError } from '../../../locks/system-error.ts';
import type { OpenFile } from './mount.ts';
import type { Timeline } from './timeline.ts';

/** One boot's monotonic clock. */
export type Clock = Readonly<{ rate: number; offsetMs: number }>;

/**
 * A daemon's process. Its code runs only when something is delivered to it, so holding deliveries
 * back stops it, and dropping them kills it.
 */
export class Process {
  readonly name: string;
  readonly pid: number;
  readonly runtime: Runtime;
  readonly onExit = new Set<() => void>();
  isAlive = true;
  readonly #timeline: Timeline;
  readonly #descriptors = new Map<number, OpenFile>();
  /** Defined while it is stopped. */
  #backlog: (() => void)[] | undefined;
  #lastDeliveryAtMs = 0;

  constructor(timeline: Timeline, name: string, clock: Clock, random: () => number) {
    this.#timeline = timeline;
    this.name = name;
    this.pid = 1 + Math.floor(timeline.random.next() * 2 ** 30);
    let ids = 0;
    this.runtime = {
      nowMs: () => clock.offsetMs + timeline.nowMs * clock.rate,
      // As in Node, a timer takes at least a millisecond.
      sleep: (ms, signal) => this.#sleep(Math.max(1, Math.ceil(ms)) / clock.rate, signal),
      wallTime: () => new Date(clock.offsetMs + timeline.nowMs).toISOString(),
      random,
      uniqueId: () => `${this.pid.toString(36)}-${++ids}`,
      log: (message, fields) => timeline.trace?.(`${name}: ${message} ${JSON.stringify(fields)}`),
    };
  }

  deliver(run: () => void): void {
    if (!this.isAlive) return;
    if (this.#backlog) this.#backlog.push(run);
    else run();
  }

  /** As over a local socket: soon, and in the order sent. */
  send(run: () => void): void {
    const timeline = this.#timeline;
    const atMs = Math.max(this.#lastDeliveryAtMs, timeline.nowMs + timeline.random.spread(0.05, 3));
    this.#lastDeliveryAtMs = atMs;
    timeline.at(atMs, () => this.deliver(run));
  }

  stopFor(ms: number): void {
    const backlog = (this.#backlog ??= []);
    // One event for each, since promise jobs run between two callbacks of an event loop.
    const catchUp = (): void => {
      const run = this.isAlive ? backlog.shift() : undefined;
      if (!run) return void (this.#backlog = undefined);
      this.#timeline.after(0, catchUp);
      run();
    };
    this.#timeline.after(ms, catchUp);
  }

  kill(): void {
    if (!this.isAlive) return;
    this.isAlive = false;
    for (const fd of this.#descriptors.keys()) this.close(fd);
    for (const notify of this.onExit) notify();
  }

  get openCount(): number {
    return this.#descriptors.size;
  }

  /** Takes the lowest free number, so a stale number soon means another file. */
  install(file: OpenFile): number {
    let fd = 3;
    while (this.#descriptors.has(fd)) fd++;
    this.#descriptors.set(fd, file);
    file.retain();
    return fd;
  }

  fileAt(fd: number): OpenFile {
    const file = this.#descriptors.get(fd);
    if (!file) throw new SystemError('EBADF', 'pidfd_getfd');
    return file;
  }

  close(fd: number): void {
    this.#descriptors.get(fd)?.drop();
    this.#descriptors.delete(fd);
  }

  #sleep(trueMs: number, signal: AbortSignal | undefined): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      signal?.addEventListener('abort', wake);
      if (trueMs < Infinity) this.#timeline.after(trueMs, () => this.deliver(wake));
    });
  }
}
