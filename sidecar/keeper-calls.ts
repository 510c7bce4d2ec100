import type { Logger } from 'pino';
import { LockError } from '../locks/lock-error.ts';
import { messageOf } from '../locks/system-error.ts';
import type { Notice } from '../locks/terms.ts';

const RETRY_MS = 1_000;

/** One call at a time, so that each step is decided on the outcome of the one before. */
export class KeeperCalls {
  isBusy = false;
  /** Of the last call. */
  failure: Notice | undefined;
  /** Steps that this keeper has taken for this owner, and that need not be repeated. */
  readonly told = new Set<string>();
  readonly #log: Logger;
  readonly #wake: () => void;
  #failedAtMs = 0;

  constructor(log: Logger, wake: () => void) {
    this.#log = log;
    this.#wake = wake;
  }

  get isReady(): boolean {
    return !this.isBusy && (!this.failure || performance.now() - this.#failedAtMs >= RETRY_MS);
  }

  once(what: string, call: () => Promise<void>): void {
    this.start(what, () => call().then(() => void this.told.add(what)));
  }

  start(step: string, call: () => Promise<void>): void {
    this.isBusy = true;
    this.#log.debug({ step }, 'calling the keeper');
    void Promise.try(call)
      .then(() => (this.failure = undefined))
      .catch((error: unknown) => {
        const message = `The node's keeper refused to ${step}: ${messageOf(error)} See the sidecar's log.`;
        const why =
          error instanceof LockError
            ? { reason: error.reason, message: error.message }
            : { reason: 'KeeperRefused', message };
        if (why.reason !== this.failure?.reason) this.#log.warn(why, 'pod cannot go on');
        this.failure = why;
        this.#failedAtMs = performance.now();
      })
      .finally(() => {
        this.isBusy = false;
        // Statuses that the call caused may still be on their way.
        setImmediate(this.#wake);
      });
  }
}
