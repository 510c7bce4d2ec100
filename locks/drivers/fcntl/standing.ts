import { modesConflict } from '../../terms.ts';
import { type History, withWitness } from '../succession.ts';
import type { LockRecord, Slot } from './record.ts';

/** What a record and its witness add up to. */
export type Standing = Readonly<{
  /** The greatest token that was granted. */
  lastToken: number;
  lastExclusive: number;
  /** Greater than every token that was granted, claimed or broken. */
  nextToken: number;
  /** Claims and grants that are neither released nor overtaken. Their owners may be dead. */
  open: readonly Slot[];
  /** A grant that the witness knows and the record does not: the record was deleted or replaced. */
  ghost: Slot | undefined;
  /** The indexes of the slots that a new claim may use. */
  vacant: readonly number[];
}>;

const greatest = (tokens: readonly number[]): number => Math.max(0, ...tokens);

/**
 * A successor never writes its predecessor's slot, because a late renewal could undo that. It
 * overtakes it instead: a grant ends every earlier one that it conflicts with, and every claim.
 */
export function standingOf(record: LockRecord, witness: Slot | undefined): Standing {
  const used = record.slots.filter((slot) => slot !== undefined);
  const grants = used.filter(({ state }) => state !== 'claiming');
  const recordedToken = greatest(grants.map(({ token }) => token));
  const lastExclusive = greatest(
    grants.map((slot) => (slot.mode === 'exclusive' ? slot.token : slot.lastExclusive)),
  );
  const isOpen = ({ state, mode, token }: Slot): boolean => {
    if (state === 'claiming') return token > recordedToken;
    return state === 'held' && token >= (mode === 'exclusive' ? recordedToken : lastExclusive);
  };
  const lastToken = Math.max(recordedToken, witness?.token ?? 0);
  const isGhost = witness?.state === 'held' && witness.token > recordedToken;
  // The latest grant's slot carries the greatest token, so it must outlast the next claim.
  const isVacant = (slot: Slot | undefined): boolean =>
    !slot || !(isOpen(slot) || (slot.state !== 'claiming' && slot.token === recordedToken));
  return {
    lastToken,
    lastExclusive,
    nextToken: greatest([lastToken, record.brokenThrough, ...used.map(({ token }) => token)]) + 1,
    open: used.filter(isOpen),
    ghost: isGhost ? witness : undefined,
    vacant: record.slots.flatMap((slot, index) => (isVacant(slot) ? index : [])),
  };
}

export function historyOf(
  record: LockRecord,
  witness: Slot | undefined,
  standing: Standing,
): History {
  const grants = record.slots.flatMap((it) => (it && it.state !== 'claiming' ? it : []));
  return withWitness({ ...standing, grants, hadStranger: false }, witness);
}

/** Whether anyone has taken, or has begun to take, the lock from the grant `own`. */
export function isOvertaken(own: Slot, record: LockRecord): boolean {
  return record.slots.some(
    (slot) =>
      slot !== undefined &&
      slot.token > own.token &&
      (modesConflict(slot.mode, own.mode) || slot.lastExclusive > own.token),
  );
}

/** Whether someone has been granted the lock in the place of `own`. A mere claim may yet fail. */
export function hasPassed(own: Slot, record: LockRecord): boolean {
  const slots = record.slots.filter((slot) => slot?.state !== 'claiming');
  return isOvertaken(own, { ...record, slots });
}
