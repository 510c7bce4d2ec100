import type { Enclosure } from '../enclosure.ts';
import { heirKeyOf } from '../lock-key.ts';
import { RESOURCES_PER_OWNER_MAX, type Succession } from './protocol.ts';
import type { Absence, SavedLeave, SavedLock } from './saved.ts';

/** Where the kernel cannot bar new groups, this bounds how long one runs. */
const GROUPS_LOOK_MS = 50;

/**
 * The locks that a running owner does not hold. Its processes know that, and are trusted not to
 * write. A container that starts anew would not know, so meanwhile the enclosure is barred.
 */
export class Leave {
  saved: SavedLeave;
  /** Undefined for a command, whose processes nobody starts again. */
  readonly #enclosure: Enclosure | undefined;
  #isEnforced = false;

  constructor(saved: SavedLeave, enclosure: Enclosure | undefined) {
    this.saved = saved;
    this.#enclosure = enclosure;
  }

  /** It lacks a lock that it started for. */
  get isUnlocked(): boolean {
    return this.saved.absent.some(({ name }) => this.saved.assumed.includes(name));
  }

  get lookEveryMs(): number {
    return this.saved.groups === undefined || this.#isEnforced ? Infinity : GROUPS_LOOK_MS;
  }

  get hasNewGroup(): boolean {
    const { groups } = this.saved;
    return (
      groups !== undefined && (this.#enclosure?.groups?.() ?? []).some((it) => !groups.includes(it))
    );
  }

  absence(name: string): Absence | undefined {
    return this.saved.absent.find((it) => it.name === name);
  }

  heirKeyFor(name: string): string | undefined {
    const { succession } = this.saved;
    return succession?.locks.includes(name) ? heirKeyOf(succession.heirId) : undefined;
  }

  nameHeir(succession: Succession | undefined): void {
    this.saved = { ...this.saved, succession };
  }

  noteLeft(locks: readonly SavedLock[], since: string, areNamed: boolean): void {
    const left = locks.map(({ resource: { name, mode }, mark }): Absence => {
      const isDisowned = areNamed && !this.saved.assumed.includes(name);
      return { name, mode, since, mark, heirKey: mark && this.heirKeyFor(name), isDisowned };
    });
    const all = [...this.saved.absent, ...left];
    const forgotten = all.filter((it) => it.isDisowned).slice(0, -RESOURCES_PER_OWNER_MAX);
    this.saved = { ...this.saved, absent: all.filter((it) => !forgotten.includes(it)) };
    this.bar();
  }

  notePassed(grantId: string | undefined): void {
    const absent = this.saved.absent.map((it) =>
      it.heirKey && it.mark?.grantId === grantId ? { ...it, hasPassed: true } : it,
    );
    this.saved = { ...this.saved, absent };
  }

  /** The bar stays until `applyBar`, which must wait until this is saved. */
  noteTaken(names: readonly string[]): void {
    this.saved = {
      ...this.saved,
      absent: this.saved.absent.filter((it) => !names.includes(it.name)),
    };
    if (!this.isUnlocked) this.saved = { ...this.saved, isIncoming: false, groups: undefined };
  }

  bar(): void {
    if (!this.isUnlocked || this.saved.groups !== undefined || !this.#enclosure) return;
    this.#isEnforced = this.#enclosure.bar?.(true) ?? false;
    this.saved = { ...this.saved, groups: this.#enclosure.groups?.() ?? [] };
  }

  /** Makes the kernel agree with what is saved. */
  applyBar(): void {
    this.#isEnforced = this.#enclosure?.bar?.(this.saved.groups !== undefined) ?? false;
  }
}
