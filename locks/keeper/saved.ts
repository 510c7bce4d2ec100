import * as z from 'zod';
import { storageSchema } from '../storage/classify.ts';
import { noticeSchema, tokenSchema } from '../terms.ts';
import { ownerSpecSchema, resourceSpecSchema } from './protocol.ts';

const savedLockSchema = z.object({
  resource: resourceSpecSchema,
  token: tokenSchema,
  since: z.string(),
  caveat: noticeSchema.optional(),
  /** The driver's own. */
  hold: z.unknown(),
  /** Absent if the grant took no lock. */
  opened: z.object({ storage: storageSchema, fileIds: z.array(z.string()) }).optional(),
});
export type SavedLock = z.infer<typeof savedLockSchema>;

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
});
export type SavedOwner = z.infer<typeof savedOwnerSchema>;
