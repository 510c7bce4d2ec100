import * as z from 'zod';
import { dueAtMs } from '../timing.ts';
import type { Owner } from './owner.ts';

const RENEWAL_BOUNDS_MS = [1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000];

/** What changes too often to be in a status. */
export const vitalsSchema = z.object({
  locks: z.array(
    z.object({
      ownerId: z.string(),
      name: z.string(),
      failoverAfterMs: z.number(),
      /** Until the owner is stopped or paused, if no renewal succeeds. Negative once that is past. */
      fenceInMs: z.number(),
    }),
  ),
  /** Since this keeper started. Each bucket counts the renewals that took at most `upToMs`. */
  renewals: z.object({
    buckets: z.array(z.object({ upToMs: z.number(), count: z.int() })),
    count: z.int(),
    sumMs: z.number(),
    failures: z.int(),
  }),
});
export type Vitals = z.infer<typeof vitalsSchema>;

export class RenewalTally {
  readonly totals: Vitals['renewals'] = {
    buckets: RENEWAL_BOUNDS_MS.map((upToMs) => ({ upToMs, count: 0 })),
    count: 0,
    sumMs: 0,
    failures: 0,
  };

  note(tookMs: number, hasFailed: boolean): void {
    for (const bucket of this.totals.buckets) if (tookMs <= bucket.upToMs) bucket.count++;
    this.totals.count++;
    this.totals.sumMs += tookMs;
    if (hasFailed) this.totals.failures++;
  }
}

export function vitalsOf(owners: Iterable<Owner>, tally: RenewalTally, nowMs: number): Vitals {
  const locks = [...owners].flatMap(({ spec, tenure }) =>
    [...(tenure?.line.locks ?? [])].map(({ deadline }) => ({
      ownerId: spec.id,
      name: deadline.name,
      failoverAfterMs: deadline.failoverAfterMs,
      fenceInMs: dueAtMs('stop', deadline) - nowMs,
    })),
  );
  return { locks, renewals: tally.totals };
}
