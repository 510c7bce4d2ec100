import type { Notice, OnLoss } from '../terms.ts';
import { afterMs, dueAtMs, type Proof, seconds } from '../timing.ts';
import { hasReached, type Stage } from './protocol.ts';

export type Deadline = Proof & Readonly<{ name: string; onLoss: OnLoss }>;

export type Demand = Readonly<{ stage: Stage; why?: Notice }>;

function stageOf(lock: Deadline, nowMs: number): Stage {
  if (nowMs < dueAtMs('warn', lock)) return 'healthy';
  if (nowMs < dueAtMs('stop', lock)) return 'late';
  if (lock.onLoss === 'Pause') return 'paused';
  return nowMs < dueAtMs('kill', lock) ? 'terminating' : 'killing';
}

export function stalled({ name, failoverAfterMs }: Deadline, moment: 'warn' | 'stop'): Notice {
  const time = seconds(afterMs(moment, failoverAfterMs));
  return {
    reason: 'StorageStalled',
    message:
      `The lock ${name} was not renewed for ${time}: its storage stalled or failed, or the keeper ` +
      'did not run. Check the storage; a longer failoverAfter rides out longer stalls.',
  };
}

/** The stage that the most overdue lock calls for. */
export function demandOf(locks: Iterable<Deadline>, nowMs: number): Demand {
  let demand: Demand = { stage: 'healthy' };
  for (const lock of locks) {
    const stage = stageOf(lock, nowMs);
    if (hasReached(demand.stage, stage)) continue;
    demand = { stage, why: stalled(lock, stage === 'late' ? 'warn' : 'stop') };
  }
  return demand;
}

/** When the demand can next change, if no renewal comes. */
export function nextChangeAtMs(locks: Iterable<Deadline>, nowMs: number): number {
  let next = Infinity;
  for (const lock of locks) {
    const times = [dueAtMs('warn', lock), dueAtMs('stop', lock), dueAtMs('kill', lock)];
    next = Math.min(next, ...times.filter((time) => time > nowMs));
  }
  return next;
}
