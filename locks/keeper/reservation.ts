import type { Offer } from '../drivers/driver.ts';
import { Alarm, type Runtime } from '../runtime.ts';
import { afterMs } from '../timing.ts';

const ATTEND_MS = { first: 1, max: 50 };
/** An heir that has not come at once is in no hurry: rest this share of the time so far. */
const ATTEND_SHARE = 0.05;

/** Keeps a lock for an heir. No process depends on it, so no watchdog guards it. */
export class Reservation {
  readonly #runtime: Runtime;
  readonly #offer: Offer;
  readonly #failoverAfterMs: number;
  readonly #alarm: Alarm;
  #isOpen = false;
  #endAtMs = Infinity;

  constructor(runtime: Runtime, offer: Offer, failoverAfterMs: number) {
    this.#runtime = runtime;
    this.#offer = offer;
    this.#failoverAfterMs = failoverAfterMs;
    this.#alarm = new Alarm(runtime);
  }

  /** May be repeated if it rejects. */
  async open(): Promise<void> {
    this.#isOpen = await this.#offer.renew();
  }

  /** In shares of `failoverAfter`. */
  endWithin(share: number): void {
    this.#endAtMs = Math.min(this.#endAtMs, this.#runtime.nowMs() + share * this.#failoverAfterMs);
    this.#alarm.ring();
  }

  /** Never rejects. An offer that cannot be ended goes silent, and then is in nobody's way. */
  async run(onPassed: () => void): Promise<void> {
    const runtime = this.#runtime;
    const openedAtMs = runtime.nowMs();
    let renewedAtMs = openedAtMs;
    while (this.#isOpen && runtime.nowMs() < this.#endAtMs) {
      const nowMs = runtime.nowMs();
      let pauseMs = Math.min(ATTEND_MS.first + ATTEND_SHARE * (nowMs - openedAtMs), ATTEND_MS.max);
      try {
        const isDue = nowMs >= renewedAtMs + afterMs('renew', this.#failoverAfterMs);
        // A renewal goes first, as it is what replaces a descriptor that has died.
        this.#isOpen = (!isDue || (await this.#offer.renew())) && (await this.#offer.attend());
        if (isDue) renewedAtMs = nowMs;
      } catch {
        pauseMs = afterMs('retry', this.#failoverAfterMs);
      }
      if (this.#isOpen) await this.#alarm.wait(pauseMs);
      else onPassed();
    }
    await this.#offer.end().catch(() => {});
  }
}
