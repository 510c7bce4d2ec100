export type Log = (message: string, fields?: Readonly<Record<string, unknown>>) => void;

/** Time, chance and logging. Lock logic gets them from here, so that a simulator can run it. */
export interface Runtime {
  /** Monotonic, the same for all processes of a host, and it runs on while the host sleeps. */
  nowMs(): number;
  /** Resolves early, without an error, when `signal` aborts. */
  sleep(ms: number, signal?: AbortSignal): Promise<void>;
  /** RFC 3339, for display only. */
  wallTime(): string;
  /** From 0 up to, but not including, 1. */
  random(): number;
  uniqueId(): string;
  readonly log: Log;
}

/** A sleep that another task can cut short. One task at a time may wait on it. */
export class Alarm {
  readonly #runtime: Runtime;
  #ringing = new AbortController();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** A ring that came while nobody waited ends the next wait at once. */
  async wait(ms: number): Promise<void> {
    await this.#runtime.sleep(ms, this.#ringing.signal);
    if (this.#ringing.signal.aborted) this.#ringing = new AbortController();
  }

  ring(): void {
    this.#ringing.abort('ring');
  }
}
