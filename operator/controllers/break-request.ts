import type { DiskLock, DiskLockStatus } from '../../crds/disk-lock.ts';
import { quote } from '../../crds/input-error.ts';
import { BREAK_ANNOTATION, REVOKE_ANNOTATION } from '../../crds/names.ts';
import type { Members } from './parties.ts';

export type BreakState =
  | { kind: 'none' }
  | { kind: 'pending'; token: number; revoke?: DiskLockStatus['revoke'] }
  | { kind: 'done'; annotation: string }
  | { kind: 'refused'; annotation: string; message: string };

/**
 * A break, or else a revoke.
 *
 * Invariant: a request never reaches a holder that was granted after it was made.
 */
export function judgeBreak(lock: DiskLock, { holders, waiters }: Members): BreakState {
  const { annotations = {} } = lock.metadata;
  const isBreak = BREAK_ANNOTATION in annotations;
  const annotation = isBreak ? BREAK_ANNOTATION : REVOKE_ANNOTATION;
  const text = annotations[annotation];
  if (text === undefined) return { kind: 'none' };
  const tokens = holders.flatMap(({ party }) => party.token ?? []);
  const latest = tokens.length > 0 ? Math.max(...tokens) : (lock.status?.token ?? 0);
  const [, digits, force] = /^(\d{1,15})(\s+force)?$/i.exec(text.trim()) ?? [];
  const token = Number(digits ?? Number.POSITIVE_INFINITY);
  if (token > latest) {
    const [verb, done] = isBreak ? ['break', 'broken'] : ['revoke', 'revoked'];
    const message = `Nothing was ${done}: ${annotation} is ${quote(text)}, but no token above ${latest} has been granted. Use disklock ${verb}, which fills it in.`;
    return { kind: 'refused', annotation, message };
  }
  // A waiter that has not read the disk yet may still find the holder there.
  const isPending =
    tokens.some((held) => held <= token) || (tokens.length === 0 && waiters.length > 0);
  if (!isPending) return { kind: 'done', annotation };
  return { kind: 'pending', token, ...(!isBreak && { revoke: force ? 'Force' : 'Graceful' }) };
}
