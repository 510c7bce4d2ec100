import { z } from 'zod';
import { MODES } from './annotations.ts';
import { Conditions, Counter, NamespacedMeta, Timestamp } from './meta.ts';

/** Entries kept in each list of the status, so that a crowd cannot outgrow an object. */
export const STATUS_LIST_MAX = 128;

type Rule = Readonly<{ rule: string; message: string }>;
const validations = (...rules: Rule[]): Record<string, Rule[]> => ({
  'x-kubernetes-validations': rules,
});

const MOVED =
  'cannot be changed: old and new pods would lock different things. Stop the pods, then delete the DiskLock and create it again';
const DURATION = "self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$')";

const claimName = z
  .string()
  .max(253)
  .describe('The PersistentVolumeClaim that is guarded, in this namespace. Immutable.')
  .meta(
    validations(
      {
        rule: "self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')",
        message: "must be the name of a PersistentVolumeClaim in the DiskLock's own namespace",
      },
      { rule: 'self == oldSelf', message: MOVED },
    ),
  );

const path = z
  .string()
  .max(1024)
  .describe(
    "Guards this one file instead of the whole claim. Relative to the volume's root, whatever subPath a pod mounts. The file is never written. Immutable.",
  )
  .meta(
    validations(
      {
        rule: "!self.startsWith('/') && !self.matches('(^|/)[.][.](/|$)')",
        message:
          'must stay inside the volume. Write it relative to the volume\'s root, with no leading "/" and no "..", such as images/vm.qcow2',
      },
      {
        rule: "!self.matches('(^|/)[.]?$') && !self.matches('[[:cntrl:]]')",
        message:
          'must name a file, on one line, such as images/vm.qcow2. To guard the whole claim, leave path out',
      },
      {
        rule: "!self.matches('(^|/)([.][^/]*)?[.]disklock$')",
        message: "names one of disklock's own records. Name the file that holds your data",
      },
    ),
  );

const failoverAfter = z
  .string()
  .max(32)
  .default('30s')
  .describe(
    'How long a holder must be silent before another may take over, from 3s to 1h. A holder that cannot reach its storage is stopped at half of this. A change applies to later grants.',
  )
  .meta(
    validations(
      {
        rule: DURATION,
        message: 'must be a number and a unit (ms, s, m or h), such as 30s, 7.5s or 1m30s',
      },
      {
        rule: `!${DURATION} || (duration(self) >= duration('3s') && duration(self) <= duration('1h'))`,
        message: 'must be between 3s and 1h',
      },
    ),
  );

export const DiskLockSpec = z
  .object({
    claimName,
    path: path.optional(),
    driver: z
      .enum(['fcntl', 'lease', 'nop'])
      .default('fcntl')
      .describe(
        "fcntl uses the file system's locks. lease needs none, only sectors that all nodes share. nop grants every request and protects nothing. Immutable.",
      )
      .meta(validations({ rule: 'self == oldSelf', message: MOVED })),
    failoverAfter,
    takeover: z
      .enum(['Safe', 'Always', 'Manual'])
      .default('Safe')
      .describe(
        "What a waiter does about a silent holder. Safe takes over after failoverAfter if the holder's fence covers its pending writes (see the FailoverReady condition). Always takes over regardless. Manual never does on time alone.",
      ),
    onLoss: z
      .enum(['Kill', 'Pause'])
      .default('Kill')
      .describe(
        'What happens to a holder that cannot reach its storage. Kill stops it. Pause freezes it, and resumes it if nobody held the lock meanwhile.',
      ),
  })
  .describe('What is guarded, and how.')
  .meta(
    validations({
      // A rule on the field itself would not run when the field is added or removed.
      rule: 'has(self.path) ? has(oldSelf.path) && self.path == oldSelf.path : !has(oldSelf.path)',
      message: `path ${MOVED}`,
    }),
  );
export type DiskLockSpec = z.infer<typeof DiskLockSpec>;

export const Party = z.object({
  pod: z.string().describe("The pod's name; for an external holder, its name on the disk."),
  node: z.string().describe('The node or host that it runs on.'),
  mode: z.enum(MODES).describe('How it holds or wants the lock.'),
  since: Timestamp.optional().describe("When it began, by its own host's clock."),
  token: Counter.optional().describe("A holder's fencing token."),
  external: z
    .boolean()
    .optional()
    .describe('Seen on the disk by a waiter: a holder from another DiskLock, cluster or host.'),
});
export type Party = z.infer<typeof Party>;

export const DiskLockStatus = z
  .object({
    phase: z
      .enum(['Free', 'Held', 'Fencing', 'Unknown'])
      .describe(
        "Free: no holder is known. Fencing: a holder is being stopped. Unknown: a holder's node is not ready or is gone, or a waiter cannot tell; the Ready condition says which.",
      ),
    token: Counter.optional().describe('The latest fencing token seen.'),
    holders: z.array(Party).default([]).describe('Who holds the lock, the latest first.'),
    waiters: z.array(Party).default([]).describe('Who waits for it, the earliest first.'),
    waiterCount: Counter.default(0).describe(
      `How many pods wait. Each list shows at most ${STATUS_LIST_MAX}.`,
    ),
    breakToken: Counter.optional().describe('Holders up to this token are being broken.'),
    observedGeneration: Counter.optional().describe('The generation that this status describes.'),
    conditions: Conditions.default([]).describe('Ready and FailoverReady.'),
  })
  .describe('What the nodes report. It never decides who holds the lock; the disk does.');
export type DiskLockStatus = z.infer<typeof DiskLockStatus>;

export const DiskLock = z.object({
  metadata: NamespacedMeta,
  spec: DiskLockSpec,
  status: DiskLockStatus.optional(),
});
export type DiskLock = z.infer<typeof DiskLock>;
