import type { Runtime } from '../../runtime.ts';
import type { Obstacle, Offer } from '../driver.ts';
import type { LockFiles } from './files.ts';
import { HEIR_BYTE, LOCK_BYTE } from './record.ts';

/*
 * Who owns the lock is decided in the record, as always. These two pass the kernel lock through
 * shared mode, so that another program's exclusive lock finds no gap: the predecessor converts
 * down, the heir joins and shows that by a second byte, the predecessor leaves, the heir converts up.
 */

/** An heir that wants only a shared lock does not announce itself. */
const READ_EVERY_MS = 250;
const APPROACH_POLL_MS = 1;
const APPROACH_MAX_MS = 100;
/** A predecessor makes way within this time, unless something is wrong. */
const MOMENT_MS = 2_000;

type Grant = Readonly<{
  /** They are replaced if a descriptor dies. */
  files(): LockFiles;
  isOvertaken(): Promise<boolean>;
  write(state: 'held' | 'released'): Promise<boolean>;
}>;

export class FcntlOffer implements Offer {
  readonly #runtime: Runtime;
  readonly #grant: Grant;
  #hasMadeWay = false;
  #readAtMs: number;

  constructor(runtime: Runtime, grant: Grant) {
    this.#runtime = runtime;
    this.#grant = grant;
    this.#readAtMs = runtime.nowMs();
  }

  async renew(): Promise<boolean> {
    if (!(await this.#grant.write('held'))) return false;
    // After the write, since this change is what makes a waiter read the record.
    if (!this.#hasMadeWay) await this.#grant.files().locked.tryLock(LOCK_BYTE, 'shared');
    return true;
  }

  async attend(): Promise<boolean> {
    const { record, locked } = this.#grant.files();
    if (await record.wouldConflict(HEIR_BYTE, 'exclusive')) {
      if (!this.#hasMadeWay) await locked.unlock(LOCK_BYTE);
      this.#hasMadeWay = true;
      return true;
    }
    const nowMs = this.#runtime.nowMs();
    if (!this.#hasMadeWay && nowMs - this.#readAtMs < READ_EVERY_MS) return true;
    // The heir has the lock by now, or has given up.
    if (this.#hasMadeWay) await locked.tryLock(LOCK_BYTE, 'shared');
    this.#readAtMs = nowMs;
    if (await this.#grant.isOvertaken()) return false;
    this.#hasMadeWay = false;
    return true;
  }

  async end(): Promise<void> {
    await this.#grant.write('released');
  }
}

/** The heir's side. */
export class Approach {
  readonly #runtime: Runtime;
  readonly #files: LockFiles;
  readonly #startedAtMs: number;

  constructor(runtime: Runtime, files: LockFiles) {
    this.#runtime = runtime;
    this.#files = files;
    this.#startedAtMs = runtime.nowMs();
  }

  /** Undefined once the kernel lock is ours alone. */
  async advance(): Promise<Obstacle | undefined> {
    const { record, locked } = this.#files;
    const untilMs = this.#runtime.nowMs() + APPROACH_MAX_MS;
    while (!(await locked.tryLock(LOCK_BYTE, 'exclusive'))) {
      if (this.#runtime.nowMs() >= untilMs) return this.#obstacle();
      const hasJoined = await locked.tryLock(LOCK_BYTE, 'shared');
      if (hasJoined && !(await record.tryLock(HEIR_BYTE, 'exclusive'))) {
        // Two heirs that both stayed would keep each other from converting up.
        await locked.unlock(LOCK_BYTE);
        return this.#obstacle();
      }
      await this.#runtime.sleep(APPROACH_POLL_MS);
    }
    return undefined;
  }

  /** Never rejects. */
  async end(isGranted: boolean): Promise<void> {
    await this.#files.record.unlock(HEIR_BYTE).catch(() => {});
    if (!isGranted) await this.#files.locked.unlock(LOCK_BYTE).catch(() => {});
  }

  #obstacle(): Obstacle {
    return {
      reason: 'HandingOver',
      message: `${this.#files.label} is being handed over, but its last holder or another program still has a kernel lock on it.`,
      heldBy: [],
      passing: this.#runtime.nowMs() - this.#startedAtMs < MOMENT_MS,
    };
  }
}
