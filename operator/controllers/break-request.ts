import type { DiskLock } from '../../crds/disk-lock.ts';
import { quote } from '../../crds/input-error.ts';
import { BREAK_ANNOTATION } from '../../crds/names.ts';
import type { Members } from './parties.ts';

export type BreakState =
  | { kind: 'none' }
  | { kind: 'pending'; token: number }
  | { kind: 'done' }
  | { kind: 'refused'; message: string };

/** Invariant: a request never reaches a holder that was granted after it was made. */
export function judgeBreak(lock: DiskLock, { holders, waiters }: Members): BreakState {
  const text = lock.metadata.annotations?.[BREAK_ANNOTATION];
  if (text === undefined) return { kind: 'none' };
  const tokens = holders.flatMap(({ party }) => party.token ?? []);
  const latest = tokens.length > 0 ? Math.max(...tokens) : (lock.status?.token ?? 0);
  const token = /^\d{1,15}$/.test(text.trim()) ? Number(text) : Number.POSITIVE_INFINITY;
  if (token > latest) {
    const message = `Nothing was broken: ${BREAK_ANNOTATION} is ${quote(text)}, but no token above ${latest} has been granted. Use disklock break, which fills it in.`;
    return { kind: 'refused', message };
  }
  if (tokens.some((held) => held <= token)) return { kind: 'pending', token };
  // A waiter that has not read the disk yet may still find the holder there.
  return tokens.length === 0 && waiters.length > 0 ? { kind: 'pending', token } : { kind: 'done' };
}
