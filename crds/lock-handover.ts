import * as z from 'zod';
import { Conditions, Counter, NamespacedMeta, Timestamp } from './meta.ts';
import { duration, OBJECT_NAME, validations } from './rules.ts';

export const HANDOVER_MODES = ['Cold', 'Live'] as const;
export const HANDOVER_PHASES = ['Pending', 'Prepared', 'Released', 'Succeeded', 'Failed'] as const;
const HANDOVER_TIMEOUT_DEFAULT = '2m';

const podName = (description: string): z.ZodString =>
  z
    .string()
    .max(253)
    .describe(description)
    .meta(
      validations({ rule: OBJECT_NAME, message: 'must be the name of a pod in this namespace' }),
    );

export const LockHandoverSpec = z
  .object({
    from: podName('The pod that holds the locks.'),
    to: podName('The pod that is to get them.'),
    mode: z
      .enum(HANDOVER_MODES)
      .default('Cold')
      .describe(
        'Cold evicts the source, and then the target starts. Live starts the target without the locks, and the two applications pass them over their sockets.',
      ),
    timeout: duration('1s', '24h')
      .default(HANDOVER_TIMEOUT_DEFAULT)
      .describe("How long each phase may take. For Cold, allow for the source's grace period."),
  })
  .describe('Who hands over to whom. Immutable.')
  .meta(
    validations(
      { rule: 'self.from != self.to', message: 'from and to must be two pods' },
      {
        rule: 'self == oldSelf',
        message: 'cannot be changed. Delete the LockHandover to call it off',
      },
    ),
  );

export const HandoverParty = z.object({
  name: z.string().describe("The pod's name."),
  uid: z.string().describe("The pod's UID."),
  node: z.string().describe('Its node.'),
  ip: z.string().optional().describe('Its address.'),
});
export type HandoverParty = z.infer<typeof HandoverParty>;

export const LockHandoverStatus = z
  .object({
    phase: z
      .enum(HANDOVER_PHASES)
      .describe(
        'Prepared: the disk will pass to the target alone, which is ready. Released: the source has let go.',
      ),
    since: Timestamp.describe('When the phase began, or when it was called off.'),
    source: HandoverParty.optional().describe('Fixed once both pods are found.'),
    target: HandoverParty.optional().describe('Fixed once both pods are found.'),
    locks: z.array(z.string()).default([]).describe('The DiskLocks that the two share.'),
    state: z.string().optional().describe("The source's state string."),
    calledOff: z
      .object({
        reason: z.string().describe('The cause, as one CamelCase word.'),
        message: z.string().describe('The cause and the remedy.'),
      })
      .optional()
      .describe(
        'Set while the locks go back to the source. It still succeeds if the target is first.',
      ),
    observedGeneration: Counter.optional().describe('The generation that this status describes.'),
    conditions: Conditions.default([]).describe('Ready: True if it succeeded, False if it failed.'),
  })
  .describe('What the nodes report. It never decides who holds a lock; the disk does.');
export type LockHandoverStatus = z.infer<typeof LockHandoverStatus>;

export const LockHandover = z.object({
  metadata: NamespacedMeta.extend({ creationTimestamp: z.string() }),
  spec: LockHandoverSpec,
  status: LockHandoverStatus.optional(),
});
export type LockHandover = z.infer<typeof LockHandover>;

export function hasFinished({ status }: LockHandover): boolean {
  return status?.phase === 'Succeeded' || status?.phase === 'Failed';
}
