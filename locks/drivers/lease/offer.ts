import type { Notice } from '../../terms.ts';
import type { Offer } from '../driver.ts';
import type { Party } from './ballot.ts';
import type { Pulse } from './pulse.ts';
import { hasPassed } from './standing.ts';
import { readLeader, readResource } from './view.ts';

/** An heir needs nothing of us, so there is no hurry to notice it. */
const READ_EVERY_MS = 50;

type Steps = Readonly<{
  pulse(): Promise<Pulse | Notice>;
  releaseWitness(): Promise<void>;
  leave(): Promise<void>;
}>;

/**
 * The heir runs its ballot while we still own the lease, so sanlock sees the leader go from one
 * live owner to the next. We never write the leader again, as that could undo the heir's.
 */
export class LeaseOffer implements Offer {
  readonly #party: Party;
  readonly #heir: string;
  readonly #steps: Steps;
  #isWitnessReleased = false;
  #readAtMs: number;

  constructor(party: Party, heir: string, steps: Steps) {
    this.#party = party;
    this.#heir = heir;
    this.#steps = steps;
    this.#readAtMs = party.runtime.nowMs();
  }

  async renew(): Promise<boolean> {
    const pulse = await this.#pulse();
    if ('reason' in pulse || !pulse.hasSector || !pulse.hasSeat) return false;
    await this.#party.write({ heir: this.#heir });
    await this.#party.seat.renew();
    return true;
  }

  async attend(): Promise<boolean> {
    const { disks, claim, block, runtime } = this.#party;
    if (runtime.nowMs() - this.#readAtMs < READ_EVERY_MS) return true;
    const { version } = await readLeader(disks);
    const isOver = version > block.version && hasPassed(claim, await readResource(disks));
    this.#readAtMs = runtime.nowMs();
    return !isOver;
  }

  async end(): Promise<void> {
    const pulse = await this.#pulse();
    if ('reason' in pulse) return this.#steps.leave();
    if (pulse.hasSector) await this.#party.write({ state: 'released', bid: 0 }, { released: true });
    if (pulse.hasSeat) await this.#party.seat.leave();
  }

  /** The witness goes before any write: from then on, a successor may write its own. */
  async #pulse(): Promise<Pulse | Notice> {
    if (!this.#isWitnessReleased) await this.#steps.releaseWitness();
    this.#isWitnessReleased = true;
    return this.#steps.pulse();
  }
}
