import { createHash } from 'node:crypto';
import * as z from 'zod';
import { describeLocation, type LockspaceSpec } from '../../locks/keeper/protocol.ts';

/** 64-bit numbers travel as text. */
const bits = z.string().regex(/^\d{1,20}$/);

export const memberStatusSchema = z.object({
  volumes: z.array(z.string()),
  state: z.enum(['joining', 'joined', 'leaving']),
  hostId: z.int().optional(),
  generation: z.int().optional(),
  watchers: z.int(),
  pid: z.int(),
});
export type MemberStatus = z.infer<typeof memberStatusSchema>;

export const eventSchema = z.object({
  fromHostId: z.int(),
  fromGeneration: z.int(),
  generation: bits,
  event: bits,
  data: bits,
});

export const memberRequestSchema = z.discriminatedUnion('op', [
  /** With `wait`, answers once it has joined. */
  z.object({ op: z.literal('status'), wait: z.boolean() }),
  z.object({ op: z.literal('leave'), ifUnused: z.boolean() }),
  z.object({ op: z.literal('watch') }),
  z.object({
    op: z.literal('send'),
    /** Absent for all hosts. */
    hostId: z.int().optional(),
    generation: z.union([bits, z.literal('current')]),
    event: bits,
    data: bits,
    replace: z.boolean(),
  }),
  z.object({ op: z.literal('clearHost'), hostId: z.int() }),
  z.object({ op: z.literal('clearEvent') }),
]);
export type MemberRequest = z.infer<typeof memberRequestSchema>;

export const MEMBER_PREFIX = 'lockspace-';

/** Of the member's files in the run directory. */
export function memberName({ volumes, offset = 0 }: LockspaceSpec): string {
  const paths = JSON.stringify([offset, ...volumes.map(describeLocation).toSorted()]);
  return MEMBER_PREFIX + createHash('sha256').update(paths).digest('hex').slice(0, 16);
}
