import * as z from 'zod';
import { identitySchema, noticeSchema } from '../terms.ts';

/** A lockspace whose volumes are shown to the keeper by processes that come and go. */
export const tendedSpecSchema = z.object({
  id: z.string(),
  driver: z.enum(['fcntl', 'lease']),
  name: z.string().regex(/^\w[\w.-]{0,47}$/),
  hostIds: z.object({ first: z.int().positive(), last: z.int().positive() }).optional(),
  watchdogFireMs: z.int().positive(),
  trustedFilesystems: z.array(z.string()),
  volumes: z.array(
    z.object({
      /** Unique among all tended volumes. A resource's location finds the volume by it. */
      directory: z.string(),
      label: z.string(),
      /** The process that has it at `directory`, while there is one. */
      pid: z.int().positive().optional(),
      /** The id that it must have. Until that is known it is not used, and may be given one. */
      volumeId: z.string().optional(),
    }),
  ),
  /** For the moments in which the keeper holds a lock itself. */
  identity: identitySchema,
  /** For the one host that watches the others and cleans up. */
  caretaker: z.object({ cleanupEveryMs: z.int().positive().optional() }).optional(),
});
export type TendedSpec = z.infer<typeof tendedSpecSchema>;

const hostReportSchema = z.object({
  hostId: z.int(),
  name: z.string(),
  program: z.enum(['disklock', 'sanlock']),
  state: z.enum(['Unknown', 'Free', 'Live', 'Fail', 'Dead']),
  generation: z.number(),
  ioTimeoutSeconds: z.number(),
  deadAfterMs: z.number(),
});

export const tendedStatusSchema = z.object({
  id: z.string(),
  /** Absent once locks can be taken in it. */
  trouble: noticeSchema.optional(),
  volumes: z.array(z.object({ volumeId: z.string().optional(), trouble: noticeSchema.optional() })),
  /** From the caretaker of a lockspace of leases, once it has read them. */
  hosts: z.array(hostReportSchema).optional(),
});
export type TendedStatus = z.infer<typeof tendedStatusSchema>;
