// What goes over an owner's socket. The typed client depends on it, so it imports only zod.
import * as z from 'zod';

export const BODY_MAX_BYTES = 32 * 1024;

const notice = { reason: z.string(), message: z.string() };
const mode = z.enum(['exclusive', 'shared', 'readonly']);

const lockName = z
  .string()
  .trim()
  .min(1)
  .max(4096)
  .refine((it) => !it.includes('\0'), 'A name cannot have a NUL');

// Strict, since a misspelt "lock" would otherwise mean all locks.
export const releaseRequestSchema = z.strictObject({
  lock: lockName.optional(),
  /** Release the locks of this live handover, and only if it is still on. */
  handover: z.string().trim().min(1).max(253).optional(),
});
export type ReleaseRequest = z.output<typeof releaseRequestSchema>;
export const acquireRequestSchema = z.strictObject({
  lock: lockName.optional(),
  mode: z
    .string()
    .trim()
    .toLowerCase()
    .pipe(mode.exclude(['readonly']))
    .optional(),
  state: z.string().optional(),
  /** A duration such as `5s`. `0` tries once. Without it, the wait lasts until the caller hangs up. */
  timeout: z
    .union(
      [z.string().max(64), z.literal(0).transform(String)],
      'Give a duration in quotes, such as "5s"',
    )
    .optional(),
});
export type AcquireRequest = z.output<typeof acquireRequestSchema>;

const lockViewSchema = z.looseObject({
  name: z.string(),
  mode,
  /** Write only while this is true. */
  held: z.boolean(),
  token: z.number().optional(),
});

export const locksViewSchema = z.looseObject({
  ...notice,
  /** Every lock that the owner started for is held. */
  held: z.boolean(),
  phase: z.string(),
  state: z.string().optional(),
  locks: z.array(lockViewSchema),
});
export type LocksView = z.infer<typeof locksViewSchema>;

export const releaseAnswerSchema = z.object({ state: z.string() });
export const refusalSchema = z.object(notice);

const handoverEventSchema = z.object({
  event: z.literal('handover'),
  name: z.string(),
  role: z.enum(['source', 'target']),
  mode: z.enum(['Cold', 'Live']),
  phase: z.enum(['Pending', 'Prepared', 'Released', 'Succeeded', 'Failed']),
  locks: z.array(z.string()),
  /** The other pod. */
  peer: z.string(),
  peerIP: z.string().optional(),
});
export type HandoverEvent = z.infer<typeof handoverEventSchema>;

export const eventSchema = z.discriminatedUnion('event', [
  locksViewSchema.extend({ event: z.literal('status') }),
  z.object({ event: z.literal('failing'), ...notice }),
  z.object({
    event: z.literal('release-requested'),
    ...notice,
    locks: z.array(z.string()),
    /** To be named in the release. Absent for a revocation. */
    handover: z.string().optional(),
  }),
  handoverEventSchema,
  z.object({
    event: z.literal('lockspace'),
    lock: z.string(),
    /** sanlock's event and data, in decimal. */
    number: z.string(),
    data: z.string(),
    fromHostId: z.number(),
    fromGeneration: z.number(),
  }),
]);
export type LockEvent = z.infer<typeof eventSchema>;
