import type { Enclosure } from '../enclosure.ts';
import { Alarm, type Runtime } from '../runtime.ts';
import { dueAtMs } from '../timing.ts';
import { type Holdings, stockOf } from './holdings.ts';
import type { Leave } from './leave.ts';
import type { Succession } from './protocol.ts';
import type { SavedLock } from './saved.ts';
import { type Grant, giveBack } from './wait.ts';

/** In shares of `failoverAfter`. An heir takes its locks one straight after another. */
const SIBLINGS_LINGER = 0.3;

/** What changes need of the tenure. */
type Frame = Readonly<{
  enclosure: Enclosure;
  /** The owner is ending or fenced. */
  isOver(): boolean;
  /** False if it could not. */
  save(): boolean;
  changed(): void;
}>;

const namesOf = (locks: readonly SavedLock[]): string[] => locks.map((it) => it.resource.name);

/**
 * Adds locks to a running owner, and takes them away. Each step is saved before it can be seen
 * from outside, so a new keeper finishes whatever was begun.
 */
export class Changes {
  readonly #runtime: Runtime;
  readonly #holdings: Holdings;
  readonly #leave: Leave;
  readonly #frame: Frame;
  readonly #alarm: Alarm;
  /** By name: a lock's arrival or departure. */
  readonly #underway = new Map<string, Promise<unknown>>();

  constructor(runtime: Runtime, holdings: Holdings, leave: Leave, frame: Frame) {
    this.#runtime = runtime;
    this.#holdings = holdings;
    this.#leave = leave;
    this.#frame = frame;
    this.#alarm = new Alarm(runtime);
  }

  get isOver(): boolean {
    return this.#frame.isOver();
  }

  /** Something has happened that an arrival may be waiting for. */
  wake(): void {
    this.#alarm.ring();
  }

  resume(): void {
    const holdings = this.#holdings;
    for (const { resource, passage } of holdings.saved) {
      if (passage === 'leaving' || passage === 'spent') void this.#depart(resource.name);
    }
    const arriving = holdings.saved.filter(({ passage }) => passage === 'arriving');
    if (arriving.length > 0) void this.#track(namesOf(arriving), this.#arrive(arriving));
  }

  /** Resolves once none of these locks is on its way in or out. */
  async settled(names: readonly string[]): Promise<void> {
    while (names.some((name) => this.#underway.has(name))) {
      await Promise.all(names.flatMap((name) => this.#underway.get(name) ?? []));
    }
  }

  /** False if the grants were given back. One call at a time. */
  async add(grants: readonly Grant[], requestId: string): Promise<boolean> {
    if (this.isOver) return Promise.all(grants.map(giveBack)).then(() => false);
    const stock = stockOf(grants, { passage: 'arriving', requestId });
    this.#holdings.add(stock, () => this.#frame.save());
    this.#frame.changed();
    return this.#track(namesOf(stock.locks), this.#arrive(stock.locks));
  }

  /** False if nothing was changed, as it could not be saved. */
  async drop(names: readonly string[], areNamed: boolean): Promise<boolean> {
    await this.settled(names);
    const [holdings, leave] = [this.#holdings, this.#leave];
    const locks = holdings.inUse.filter(({ resource }) => names.includes(resource.name));
    const before = leave.saved;
    holdings.setPassage(namesOf(locks), 'leaving');
    leave.noteLeft(locks, this.#runtime.wallTime(), areNamed);
    if (!this.#frame.save()) {
      holdings.setPassage(namesOf(locks), undefined);
      leave.saved = before;
      leave.applyBar();
      return false;
    }
    this.#frame.changed();
    await Promise.all(namesOf(locks).map((name) => this.#depart(name)));
    return true;
  }

  /** Throws if it could not be saved. */
  nameHeir(succession: Succession | undefined): void {
    const before = this.#leave.saved;
    if (before.succession?.id === succession?.id) return;
    this.#leave.nameHeir(succession);
    this.#commit(before);
    for (const reservation of this.#holdings.reservations()) reservation.endWithin(0);
  }

  /** Throws if it could not be saved. */
  bar(): void {
    const before = this.#leave.saved;
    this.#leave.bar();
    this.#commit(before);
  }

  /** Someone has been granted a lock since that grant was offered. */
  notePassed(grantId: string | undefined): void {
    this.#leave.notePassed(grantId);
    for (const reservation of this.#holdings.reservations()) reservation.endWithin(SIBLINGS_LINGER);
    this.#frame.save();
    this.#frame.changed();
  }

  #commit(before: Leave['saved']): void {
    if (this.#frame.save()) return this.#frame.changed();
    this.#leave.saved = before;
    this.#leave.applyBar();
    throw new Error('The run directory cannot be written.');
  }

  #track<T>(names: readonly string[], change: Promise<T>): Promise<T> {
    const done: Promise<T> = change.finally(() => {
      for (const name of names) if (this.#underway.get(name) === done) this.#underway.delete(name);
    });
    for (const name of names) this.#underway.set(name, done);
    return done;
  }

  /** The owner hears of its locks only once the watchdog guards them. */
  async #arrive(locks: readonly SavedLock[]): Promise<boolean> {
    const [holdings, leave, names] = [this.#holdings, this.#leave, namesOf(locks)];
    if (await this.#areGuarded(locks)) {
      const before = leave.saved;
      holdings.setPassage(names, undefined);
      leave.noteTaken(names);
      if (this.#frame.save()) {
        leave.applyBar();
        for (const reservation of holdings.reservations(names)) reservation.endWithin(0);
        this.#frame.changed();
        return true;
      }
      leave.saved = before;
    }
    holdings.setPassage(names, 'spent');
    await Promise.all(names.map((name) => this.#letGo(name, undefined)));
    return false;
  }

  async #areGuarded(locks: readonly SavedLock[]): Promise<boolean> {
    const real = namesOf(locks.filter(({ opened }) => opened));
    const held = real.flatMap((name) => this.#holdings.find(name) ?? []);
    while (held.length === real.length && !this.isOver) {
      const lateAtMs = Math.min(...held.map(({ deadline }) => dueAtMs('warn', deadline)));
      const leftMs = lateAtMs - this.#runtime.nowMs();
      if (leftMs <= 0) break;
      if (held.every((lock) => lock.isSettled && this.#holdings.line.isArmed)) return true;
      await this.#alarm.wait(leftMs);
    }
    return false;
  }

  #depart(name: string): Promise<void> {
    const depart = async (): Promise<void> => {
      const saved = this.#holdings.saved.find(({ resource }) => resource.name === name);
      const lock = this.#holdings.find(name);
      if (saved?.passage === 'leaving' && saved.opened) {
        await (lock?.flush() ?? this.#holdings.flushUnopened(saved.opened.storage));
      }
      this.#holdings.setPassage([name], 'spent');
      // The handover may have been called off during the flush.
      const { heirKey, mark } = this.#leave.absence(name) ?? {};
      const isOffered = mark?.grantId === saved?.mark?.grantId && this.#leave.saved.succession;
      await this.#letGo(name, isOffered ? heirKey : undefined);
    };
    return this.#track([name], depart());
  }

  async #letGo(name: string, heirKey: string | undefined): Promise<void> {
    const holdings = this.#holdings;
    const lock = holdings.find(name);
    this.#frame.save();
    if (lock) await holdings.part(lock, heirKey);
    else holdings.line.disarmLost(name);
    holdings.remove(name);
    // If the keeper froze the owner for want of a watchdog, none is left to thaw it.
    const pauses = (it = lock): boolean => it?.deadline.onLoss === 'Pause';
    if (pauses() && !holdings.held.some(pauses) && !this.isOver) this.#frame.enclosure.thaw();
    this.#frame.save();
    this.#frame.changed();
  }
}
