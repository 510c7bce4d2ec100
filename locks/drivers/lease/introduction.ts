import type { Runtime } from '../../runtime.ts';
import type { Obstacle } from '../driver.ts';
import type { Quorum } from './quorum.ts';
import { readHosts } from './view.ts';

const LOOK_MS = 500;
/** sanlock takes in what it has read at the next turn of a loop that runs each second. */
const DIGEST_MS = 2_000;
/** A wait that is longer than this is worth telling of. */
const QUIET_MS = 12_000;

const JOINING = {
  reason: 'Joining',
  message:
    "Waiting for the lockspace's sanlock hosts to see ours, which takes two of their renewals.",
  heldBy: [],
};

type Acquaintance = { mark: string; renewals: number; changedAtMs: number };

/**
 * sanlock judges a shared holder by its last reading of the lockspace. One that joined since then
 * looks as if it had left, and is swept aside. So a new seat may share only once each sanlock host
 * has read it: after its second renewal, as the first may have begun before we joined.
 */
export class Introduction {
  readonly #runtime: Runtime;
  readonly #disks: Quorum;
  readonly #startedAtMs: number;
  readonly #seen = new Map<number, Acquaintance>();
  #lookedAtMs = -Infinity;
  #isDone = false;

  constructor(runtime: Runtime, disks: Quorum) {
    this.#runtime = runtime;
    this.#disks = disks;
    this.#startedAtMs = runtime.nowMs();
  }

  get wasNeeded(): boolean {
    return this.#seen.size > 0;
  }

  /** Ask once the seat is on the disk. Undefined when it is over: at once, if no sanlock is there. */
  async obstacle(): Promise<Obstacle | undefined> {
    const nowMs = this.#runtime.nowMs();
    if (!this.#isDone && nowMs - this.#lookedAtMs >= LOOK_MS) await this.#look(nowMs);
    return this.#isDone ? undefined : { ...JOINING, passing: nowMs - this.#startedAtMs < QUIET_MS };
  }

  async #look(issuedAtMs: number): Promise<void> {
    const hosts = [...(await readHosts(this.#disks)).values()];
    const peers = hosts.filter(({ note, timestamp }) => !note && timestamp > 0);
    this.#lookedAtMs = this.#runtime.nowMs();
    const haveRead = peers.map(({ hostId, generation, timestamp, ioTimeoutSeconds }) => {
      const mark = `${generation} ${timestamp}`;
      const seen = this.#seen.get(hostId) ?? { mark, renewals: 0, changedAtMs: this.#lookedAtMs };
      const isNews = seen.mark !== mark && seen.renewals < 2;
      const next = { mark, renewals: seen.renewals + 1, changedAtMs: this.#lookedAtMs };
      const { renewals, changedAtMs } = isNews ? next : seen;
      this.#seen.set(hostId, isNews ? next : seen);
      // After 8T without a renewal, sanlock gives up the lockspace and acquires nothing more.
      const patienceMs = renewals < 2 ? 8_000 * ioTimeoutSeconds + DIGEST_MS : DIGEST_MS;
      return issuedAtMs - changedAtMs >= patienceMs;
    });
    this.#isDone = haveRead.every(Boolean);
  }
}
