import * as z from 'zod';
import { heirSchema, markSchema } from '../drivers/succession.ts';
import { storageSchema } from '../storage/classify.ts';
import { modeSchema, noticeSchema, tokenSchema } from '../terms.ts';
import { ownerSpecSchema, resourceSpecSchema, successionSchema } from './protocol.ts';

const savedLockSchema = z.object({
  resource: resourceSpecSchema,
  token: tokenSchema,
  since: z.string(),
  caveat: noticeSchema.optional(),
  mark: markSchema.optional(),
  /** The driver's own. */
  hold: z.unknown(),
  /** Absent if the grant took no lock. */
  opened: z.object({ storage: storageSchema, fileIds: z.array(z.string()) }).optional(),
  /**
   * Absent while the owner may write. `arriving`: it has not been told yet. `leaving`: it has
   * stopped, and writes may be pending. `spent`: none are.
   */
  passage: z.enum(['arriving', 'leaving', 'spent']).optional(),
  /** Of the request that added it. */
  requestId: z.string().optional(),
});
export type SavedLock = z.infer<typeof savedLockSchema>;

const absenceSchema = z.object({
  name: z.string(),
  mode: modeSchema,
  since: z.string(),
  mark: markSchema.optional(),
  /** Whom it was offered to. The owner takes it back under the same key. */
  heirKey: heirSchema.optional(),
  hasPassed: z.boolean().optional(),
  /** It was added and dropped by name, so it is no longer one of the owner's locks. */
  isDisowned: z.boolean().optional(),
});
export type Absence = z.infer<typeof absenceSchema>;

const leaveSchema = z.object({
  /** The locks that a process which starts in the enclosure takes for granted. */
  assumed: z.array(z.string()),
  absent: z.array(absenceSchema),
  isIncoming: z.boolean(),
  /** While barred: the groups that were there before. */
  groups: z.array(z.string()).optional(),
  succession: successionSchema.optional(),
});
export type SavedLeave = z.infer<typeof leaveSchema>;

/** What a new keeper needs, beside the watchdog's descriptors, to carry on for an owner. */
export const savedOwnerSchema = z.object({
  version: z.literal(1),
  owner: ownerSpecSchema,
  locks: z.array(savedLockSchema),
  /** False until a client may have heard "held". */
  granted: z.boolean(),
  ending: z.boolean(),
  mounted: z.array(storageSchema).optional(),
  fencedFor: noticeSchema.optional(),
  leave: leaveSchema.optional(),
});
export type SavedOwner = z.infer<typeof savedOwnerSchema>;
