import * as z from 'zod';
import type { DiskLockSpec } from './disk-lock.ts';
import { quote } from './input-error.ts';
import { LabelSelector, type Labels, selects } from './label-selector.ts';
import { Conditions, Counter, ObjectMeta } from './meta.ts';
import { lockspaceMountPath } from './names.ts';
import { duration, OBJECT_NAME, unchanged, validations } from './rules.ts';

const MOVED =
  'cannot be changed: old and new pods would lock different things. Stop the pods, then delete the Lockspace and create it again';

const Volume = z
  .object({
    claimName: z
      .string()
      .max(253)
      .optional()
      .describe("A claim in disklock's namespace, with a file system that every node can mount.")
      .meta(
        validations({
          rule: OBJECT_NAME,
          message: "must be the name of a PersistentVolumeClaim in disklock's own namespace",
        }),
      ),
    hostPath: z
      .string()
      .max(1024)
      .optional()
      .describe('A directory at which every node has the same storage mounted. It must exist.')
      .meta(
        validations({
          rule: "self.matches('^/+[^/]') && !self.matches('(^|/)[.][.](/|$)|[[:cntrl:]]')",
          message: 'must be an absolute path below the root, on one line and with no ".."',
        }),
      ),
  })
  .meta(
    validations({
      rule: 'has(self.claimName) != has(self.hostPath)',
      message: 'give either claimName or hostPath',
    }),
  );
export type LockspaceVolume = z.infer<typeof Volume>;

const hostId = z.int().min(1).max(2000);

export const LockspaceSpec = z
  .object({
    driver: z
      .enum(['fcntl', 'lease'])
      .default('fcntl')
      .describe(
        "fcntl locks files, as virtlockd does. lease needs only shared sectors, and is sanlock's format. Immutable.",
      ),
    volumes: z
      .array(Volume)
      .max(5)
      .describe('Where the locks are kept. With 3 or 5, a majority decides. Immutable.')
      .meta(
        validations(
          {
            rule: 'size(self) in [1, 3, 5]',
            message: 'give 1, 3 or 5, so that there is a majority',
          },
          {
            rule: 'self.all(a, self.exists_one(b, a == b))',
            message: 'each volume gets one vote: name each once',
          },
        ),
      ),
    name: z
      .string()
      .max(48)
      .default('__LIBVIRT__DISKS__')
      .describe("For lease: the lockspace's name and file on the disk. Immutable.")
      .meta(
        validations({
          rule: "self.matches('^[A-Za-z0-9_][A-Za-z0-9_.-]*$') && !self.matches('^[0-9a-f]{32}$')",
          message: 'use letters, digits, "_", "." and "-", and not the 32 hex digits of a lease',
        }),
      ),
    failoverAfter: duration('3s', '1h')
      .optional()
      .describe("If given, it replaces each DiskLock's own. A change applies to later grants."),
    hostIds: z
      .object({
        first: hostId.describe('The lowest.'),
        last: hostId.describe('The highest.'),
      })
      .meta(validations({ rule: 'self.first <= self.last', message: 'first cannot exceed last' }))
      .optional()
      .describe('For lease: ids that no sanlock host is given. Each grant takes one.'),
    watchdogFireTimeout: duration('1s', '1h')
      .default('60s')
      .describe("For lease: the watchdog_fire_timeout of the lockspace's sanlock hosts."),
    cleanupEvery: duration('0s', '576h')
      .default('24h')
      .describe('How often the files of free locks are deleted. 0s never does.'),
    nodeSelector: z
      .record(z.string(), z.string())
      .optional()
      .describe('The labels of the nodes that join. Pods that use it are kept to those nodes.'),
    namespaceSelector: LabelSelector.optional().describe(
      'The namespaces whose pods may take locks in it; all, if left out. They share its keys.',
    ),
  })
  .describe('Where the locks are kept, and who may take them.')
  .meta(
    validations(
      ...['driver', 'volumes', 'name'].map((field) => unchanged(field, MOVED)),
      {
        rule: "self.driver == 'lease' || size(self.volumes) <= 1",
        message: 'several volumes need driver: lease',
      },
      {
        rule: "self.driver == 'lease' || !has(self.hostIds)",
        message: 'hostIds needs driver: lease',
      },
    ),
  );
export type LockspaceSpec = z.infer<typeof LockspaceSpec>;

export const Host = z.object({
  id: Counter.describe('The host id.'),
  name: z.string().describe("Its name on the disk. Ours end in the node's."),
  program: z.enum(['disklock', 'sanlock']).describe('What has joined under this id.'),
  state: z
    .enum(['Unknown', 'Free', 'Live', 'Fail', 'Dead'])
    .describe(
      'Unknown: not yet seen to renew. Free: it left. Fail: late. Dead: silent for timeout.',
    ),
  generation: Counter.describe('How often this id was joined.'),
  timeout: z.string().describe('After this much silence its leases may be taken.'),
});
export type Host = z.infer<typeof Host>;

const Member = z.object({
  node: z.string().describe("The node's name."),
  state: z
    .enum(['Joining', 'Joined', 'Leaving'])
    .describe('Only a Joined node grants locks. A Leaving one still has holders.'),
  message: z.string().optional().describe('What it waits for, or which volumes it lacks.'),
});
export type LockspaceMember = z.infer<typeof Member>;

export const LockspaceStatus = z
  .object({
    nodes: z.array(Member).default([]).describe('At most 128 nodes, those in trouble first.'),
    joined: z.string().optional().describe('How many of the selected nodes have joined.'),
    hosts: z.array(Host).default([]).describe('For lease: at most 128 hosts, as read on the disk.'),
    caretaker: z.string().optional().describe('The node that reads the hosts and cleans up.'),
    volumeIds: z
      .array(z.string())
      .default([])
      .describe('The id that a node must find on each volume; empty until one has seen it.'),
    observedGeneration: Counter.optional().describe('The generation that this status describes.'),
    conditions: Conditions.default([]).describe('Ready and Degraded.'),
  })
  .describe('What the nodes report.');
export type LockspaceStatus = z.infer<typeof LockspaceStatus>;

export const Lockspace = z.object({
  metadata: ObjectMeta,
  spec: LockspaceSpec,
  status: LockspaceStatus.optional(),
});
export type Lockspace = z.infer<typeof Lockspace>;

function describeVolume({ claimName, hostPath }: LockspaceVolume): string {
  return claimName === undefined ? `host path ${hostPath}` : `claim ${claimName}`;
}

/** A Lockspace's volumes as the keeper and the messages name them. */
export function volumesOf({ metadata, spec }: Lockspace): { directory: string; label: string }[] {
  return spec.volumes.map((volume, index) => ({
    directory: lockspaceMountPath(metadata.uid, index),
    label: describeVolume(volume),
  }));
}

export type Refusal = Readonly<{ reason: string; message: string }>;

/** The Lockspace, if a DiskLock may use it. Admission asks this, and the node again. */
export function admitTo(
  lockspace: Lockspace | undefined,
  lock: DiskLockSpec,
  namespace: Readonly<{ name: string; labels: Labels | undefined }>,
): Lockspace | Refusal {
  const name = quote(lock.lockspace ?? '');
  if (lockspace === undefined) {
    const message = `There is no Lockspace ${name}. Correct the DiskLock, or have an administrator create it.`;
    return { reason: 'LockspaceMissing', message };
  }
  const { metadata, spec } = lockspace;
  if (metadata.deletionTimestamp !== undefined) {
    const message = `The Lockspace ${name} is being deleted, so it grants no more locks. Create it again once it has gone.`;
    return { reason: 'LockspaceLeaving', message };
  }
  // A namespace that is not known has no labels, which NotIn would take for a match.
  const isKnown = namespace.labels !== undefined || spec.namespaceSelector === undefined;
  if (!isKnown || !selects(spec.namespaceSelector, namespace.labels)) {
    const message = `The namespaceSelector of the Lockspace ${name} does not select the namespace ${namespace.name}. Have an administrator label the namespace.`;
    return { reason: 'NamespaceNotSelected', message };
  }
  if (lock.driver === 'lease' && spec.driver !== 'lease') {
    const message = `The DiskLock has driver: lease, but the Lockspace ${name} has ${spec.driver}. Create the DiskLock without a driver.`;
    return { reason: 'DriverMismatch', message };
  }
  return lockspace;
}
