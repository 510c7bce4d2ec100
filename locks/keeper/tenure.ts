import type { Enclosure } from '../enclosure.ts';
import { Alarm } from '../runtime.ts';
import type { Storage } from '../storage/classify.ts';
import { messageOf } from '../system-error.ts';
import type { Notice } from '../terms.ts';
import { afterMs, dueAtMs } from '../timing.ts';
import { stalled } from '../watchdog/ladder.ts';
import { hasReached } from '../watchdog/protocol.ts';
import { GuardLine } from './guard-line.ts';
import { HeldLock } from './held-lock.ts';
import type { KeeperPorts } from './ports.ts';
import type { OwnerSpec } from './protocol.ts';
import type { SavedLock } from './saved.ts';
import type { Grant } from './wait.ts';

const IDLE_LOOK_MS = 3_000;
const EAGER_LOOK_MS = 5;
const SWEEP_MS = 200;

/** How a tenure starts: from grants just made, from a dead keeper's, or with nothing but a fence. */
export type Beginning = Readonly<{
  locks: readonly SavedLock[];
  /** The real locks among them that we have descriptors of. */
  grants: readonly Grant[];
  granted: boolean;
  ending: boolean;
  mounted?: readonly Storage[] | undefined;
  fencedFor?: Notice | undefined;
}>;

/**
 * An owner's time with its locks.
 *
 * Invariant: a lock is released only after the enclosure was seen empty while sealed and the volume
 * was flushed, or if no process was ever let in.
 */
export class Tenure {
  readonly saved: readonly SavedLock[];
  readonly held: readonly HeldLock[];
  readonly line: GuardLine;
  granted: boolean;
  fencedFor: Notice | undefined;
  /** The enclosure was seen empty while sealed. */
  isVacated = false;
  isFlushed = false;
  readonly #ports: KeeperPorts;
  readonly #owner: OwnerSpec;
  readonly #enclosure: Enclosure;
  readonly #alarm: Alarm;
  readonly #changed: () => void;
  #ending: boolean;
  #mounted: readonly Storage[];
  #isWithdrawn = false;
  #killAtMs = Infinity;

  constructor(ports: KeeperPorts, owner: OwnerSpec, beginning: Beginning, changed: () => void) {
    this.#ports = ports;
    this.#owner = owner;
    this.#enclosure = ports.enclosure(owner.enclosure);
    this.#alarm = new Alarm(ports.runtime);
    this.#changed = changed;
    this.#ending = beginning.ending;
    this.#mounted = beginning.mounted ?? [];
    this.granted = beginning.granted;
    this.saved = beginning.locks;
    const events = {
      renewed: (lock: HeldLock) => this.line.renewed(lock),
      tried: (tookMs: number, hasFailed: boolean) => ports.noteRenewal?.(tookMs, hasFailed),
      lost: (why: Notice) => (this.granted || this.fencedFor ? this.fence(why) : this.withdraw()),
      askedToLeave: (why: Notice) => this.#askToLeave(why),
      isCuttingOff: () => this.line.stage === 'cutting',
    };
    this.held = beginning.grants.map((grant) => new HeldLock(ports.runtime, grant, events));
    this.line = new GuardLine(owner, this.held, () => this.#heardWatchdog());
    if (beginning.fencedFor) this.#commitFence(beginning.fencedFor, -Infinity);
  }

  /** Throws if the state cannot be kept, as a new keeper would then not know the owner. */
  save(): void {
    const { saved, granted, fencedFor } = this;
    const state = { owner: this.#owner, locks: [...saved], granted, fencedFor };
    const mounted = [...this.#mounted];
    this.#ports.store.save({ version: 1, ...state, ending: this.#ending, mounted });
  }

  /** File systems to flush before any release. Throws as `save` does. */
  noteMounted(storages: readonly Storage[]): void {
    const all = [...this.#mounted, ...storages];
    this.#mounted = [...new Map(all.map((it) => [it.device, it])).values()];
    this.save();
  }

  /** The owner has ended for good. */
  end(): void {
    if (this.#ending) return;
    this.#ending = true;
    this.#trySave();
    this.#alarm.ring();
  }

  fence(why: Notice): void {
    // Once its processes are gone, a lost lock has cost an owner nothing.
    if (this.isVacated || this.#isWithdrawn) return;
    this.#commitFence(why, -Infinity);
    this.#enclosure.seal();
    this.#enclosure.kill();
    this.line.fence(why);
    this.#alarm.ring();
    this.#changed();
  }

  /** `withdrawn` if the locks were given back before any process was let in. */
  async run(): Promise<'withdrawn' | 'over'> {
    for (const lock of this.held) lock.start();
    if (!this.granted && !(await this.#settle())) return 'withdrawn';
    await this.#outlastProcesses();
    this.#changed();
    const sweeping = this.#sweep();
    await this.#flushAndRelease();
    await sweeping;
    if (this.#owner.endsWhen === 'empty') this.#enclosure.remove();
    this.#ports.store.remove(this.#owner.id);
    return 'over';
  }

  /** Gives the locks back at once. Only for a tenure that was never granted. */
  withdraw(): void {
    if (this.#isWithdrawn) return;
    this.#isWithdrawn = true;
    this.#alarm.ring();
    for (const lock of this.held) {
      this.line.disarm(lock);
      void lock.release().then(() => lock.close());
    }
    this.#ports.store.remove(this.#owner.id);
  }

  /** Waits for the watchdog's word. Withdraws in good time, so that no waiter is ever fenced. */
  async #settle(): Promise<boolean> {
    const { runtime } = this.#ports;
    while (!this.fencedFor) {
      if (this.#isWithdrawn) return false;
      const lateAtMs = Math.min(...this.held.map(({ deadline }) => dueAtMs('warn', deadline)));
      const isTooLate = runtime.nowMs() >= lateAtMs;
      if (!isTooLate && !(this.line.isArmed && this.held.every((lock) => lock.isSettled))) {
        await this.#alarm.wait(lateAtMs - runtime.nowMs());
        continue;
      }
      this.granted = !isTooLate;
      if (this.granted && this.#trySave()) break;
      this.granted = false;
      this.withdraw();
      return false;
    }
    this.#changed();
    return true;
  }

  async #outlastProcesses(): Promise<void> {
    const { runtime } = this.#ports;
    for (;;) {
      const startedAtMs = runtime.nowMs();
      const backstopAtMs = this.#backstop(startedAtMs);
      const isKilling = startedAtMs >= this.#killAtMs;
      if (isKilling) this.#enclosure.seal();
      const state = this.#enclosure.state();
      const isOver = this.#ending || this.fencedFor !== undefined;
      if (state === 'gone' || (state === 'empty' && (isOver || this.#owner.endsWhen === 'empty'))) {
        this.#enclosure.seal();
        this.isVacated = this.#enclosure.state() !== 'occupied';
        if (this.isVacated) return;
      }
      if (isKilling) this.#enclosure.kill();
      else if (this.#ending && this.line.stage === 'paused') this.fence(ENDED_WHILE_PAUSED);
      // Spend a bounded share of a core on looking, however costly one look is.
      const eagerMs = Math.max(EAGER_LOOK_MS, 20 * (runtime.nowMs() - startedAtMs));
      const pauseMs = isOver ? Math.min(eagerMs, SWEEP_MS) : IDLE_LOOK_MS;
      await this.#alarm.wait(Math.min(pauseMs, backstopAtMs - runtime.nowMs()));
    }
  }

  /** Stands in for a watchdog that is dead or stuck. Returns when it must next look. */
  #backstop(nowMs: number): number {
    let nextAtMs = Infinity;
    for (const { deadline } of this.line.locks) {
      const dueMs = dueAtMs('backstop', deadline);
      nextAtMs = Math.min(nextAtMs, nowMs < dueMs ? dueMs : nowMs + SWEEP_MS);
      if (nowMs < dueMs || nowMs >= this.#killAtMs) continue;
      // Only a watchdog thaws, so a late word of ours can never undo its freeze.
      if (deadline.onLoss === 'Pause' && this.#enclosure.freeze()) continue;
      this.fence(stalled(deadline, 'stop'));
    }
    return nextAtMs;
  }

  /** A fence without a deadline: the lock is renewed for as long as the owner takes to stop. */
  #askToLeave(why: Notice): void {
    if (!this.granted || this.fencedFor || this.isVacated) return;
    this.#commitFence(why, Infinity);
    if (!this.#owner.hasKillpath) this.#enclosure.terminate();
    this.#alarm.ring();
    this.#changed();
  }

  #heardWatchdog(): void {
    if (this.#isWithdrawn) return;
    const { stage, why } = this.line;
    // A cut-off loses data even of an owner that has ended, so that much is still reported.
    const isFence = this.isVacated ? stage === 'cutting' : hasReached(stage, 'terminating');
    if (isFence && why) {
      const graces = this.held.map(({ deadline: { failoverAfterMs } }) =>
        stage === 'terminating'
          ? afterMs('backstop', failoverAfterMs) - afterMs('stop', failoverAfterMs)
          : 0,
      );
      this.#commitFence(why, this.#ports.runtime.nowMs() + Math.min(...graces));
    }
    if (!this.granted || stage !== 'healthy') this.#alarm.ring();
    this.#changed();
  }

  #commitFence(why: Notice, killAtMs: number): void {
    this.#killAtMs = Math.min(this.#killAtMs, killAtMs);
    if (this.fencedFor) return;
    const cause = this.held.find(({ lastError }) => lastError !== undefined)?.lastError;
    this.fencedFor = cause ? { ...why, message: `${why.message} (${cause})` } : why;
    this.line.rememberFence(this.fencedFor);
    this.#ports.runtime.log('fencing', { owner: this.#owner.identity.name, ...this.fencedFor });
    this.#trySave();
  }

  /** Each volume by itself, so that a hung one keeps only its own lock. */
  async #flushAndRelease(): Promise<void> {
    // Another mount can keep a file system, and its pending writes, after the owner's has gone.
    for (const storage of this.#mounted) await this.#flushUnopened(storage);
    const flushes = this.held.map((lock) => lock.flush());
    const releases = this.held.map(async (lock, index) => {
      await flushes[index];
      await this.#release(lock);
    });
    const lost = this.saved.filter(
      ({ resource }) => !this.held.some(({ name }) => name === resource.name),
    );
    await Promise.all([
      ...flushes,
      ...lost.map(({ opened }) => opened && this.#flushUnopened(opened.storage)),
    ]);
    this.isFlushed = true;
    this.#changed();
    await Promise.all(releases);
  }

  async #release(lock: HeldLock): Promise<void> {
    const released = lock.release();
    // The watchdog's copies let a new keeper finish this, but nothing is left to fence for.
    const done = new AbortController();
    const patienceMs = afterMs('renew', lock.deadline.failoverAfterMs);
    await Promise.race([released, this.#ports.runtime.sleep(patienceMs, done.signal)]);
    done.abort('done');
    const closed = released.then(() => lock.close());
    // A watchdog that died has left the reset device counting, and only one that is armed stops it.
    while (this.#owner.fencing.resetNode && !this.line.isArmed) {
      await this.#ports.runtime.sleep(SWEEP_MS);
    }
    this.line.disarm(lock);
    await closed;
  }

  /** For storage that we never had a descriptor of, or whose descriptors died with both daemons. */
  async #flushUnopened(storage: Storage): Promise<void> {
    for (;;) {
      try {
        const volume = await this.#ports.findVolume(storage);
        try {
          return await volume?.flush();
        } finally {
          await volume?.close();
        }
      } catch {
        await this.#ports.runtime.sleep(IDLE_LOOK_MS);
      }
    }
  }

  /** A seal stops forks, but a runtime can still move a process in. */
  async #sweep(): Promise<void> {
    const isWanted = (): boolean =>
      this.fencedFor !== undefined && !this.#ending && this.#owner.endsWhen === 'gone';
    while (isWanted()) {
      const state = this.#enclosure.state();
      if (state === 'gone') return;
      this.#enclosure.seal();
      if (state === 'occupied') this.#enclosure.kill();
      await this.#alarm.wait(SWEEP_MS);
    }
  }

  #trySave(): boolean {
    try {
      this.save();
      return true;
    } catch (error) {
      this.#ports.runtime.log('cannot save state', { error: messageOf(error) });
      return false;
    }
  }
}

const ENDED_WHILE_PAUSED = {
  reason: 'EndedWhilePaused',
  message: 'It was told to end while it was paused, and could not be thawed safely.',
};
