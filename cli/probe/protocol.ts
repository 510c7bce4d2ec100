// What the two pods of `doctor --claim` print, one line of JSON each.
import * as z from 'zod';
import { storageSchema } from '../../locks/storage/classify.ts';

export const PROBE_COMMAND = ['node', '/opt/disklock/probe.mjs'] as const;
export const PROBE_MOUNT = '/claim';

export const Sighting = z.object({
  kind: z.literal('saw'),
  storage: storageSchema,
  /** Whether the other side's lock kept this one out. */
  wasExcluded: z.boolean(),
  /** Entry i is the other side's counter, as read just after this side had written i + 1. */
  seen: z.array(z.int()),
  slowestWriteMs: z.number(),
});
export type Sighting = z.infer<typeof Sighting>;

export const ProbeLine = z.discriminatedUnion('kind', [
  /** The first side has made the file, and has its lock. */
  z.object({ kind: z.literal('ready') }),
  Sighting,
  /** The second side never found that file. */
  z.object({ kind: z.literal('alone'), storage: storageSchema }),
  z.object({ kind: z.literal('failed'), reason: z.string(), message: z.string() }),
]);
export type ProbeLine = z.infer<typeof ProbeLine>;

/**
 * Each side writes its counter and then reads the other's. Where writes are shared at once, one of
 * any two such rounds wrote first, so the other must have seen it. Two rounds that each missed the
 * other's write prove a stale read, and no clock is needed to tell.
 */
export function hasStaleRead(one: readonly number[], other: readonly number[]): boolean {
  return one.some((saw, round) => other.slice(saw).some((otherSaw) => otherSaw <= round));
}

/** Without rounds that overlap, the lack of a stale read proves nothing. */
export function sawProgress(seen: readonly number[]): boolean {
  return new Set(seen).size > 2;
}
