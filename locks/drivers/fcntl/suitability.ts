import type { Volume } from '../../disk.ts';
import { LockError } from '../../lock-error.ts';
import { sharesSectors } from '../../storage/classify.ts';
import type { Notice } from '../../terms.ts';

/** Refuses storage whose fcntl locks would not keep another host out. */
export function checkSuitable(volume: Volume, trusted: readonly string[]): void {
  const { type, locks, localOption } = volume.storage;
  const subject = `Cannot lock ${volume.describe()}`;
  if (locks === 'client-only') {
    const cause = localOption ? `the mount option ${localOption}` : `the file system ${type}`;
    throw new LockError('LocksAreNodeLocal', {
      problem: `${subject}: with ${cause}, other hosts do not see a lock.`,
      remedy:
        localOption && sharesSectors(type)
          ? `Use driver: lease, which needs no file locks, or mount it without ${localOption}.`
          : 'Use storage with shared locks, or driver: lease if hosts share its sectors.',
    });
  }
  if (locks === 'unproven' && !trusted.includes(type)) {
    throw new LockError('FilesystemUnproven', {
      problem: `${subject}: it is not known whether other hosts see a lock on ${type}.`,
      remedy:
        `If you have checked that they do, add ${type} to the chart's storage.trustedFilesystems, ` +
        'or on a host to DISKLOCK_TRUSTED_FILESYSTEMS.',
    });
  }
}

export function caveatOf({ storage }: Volume): Notice | undefined {
  if (storage.locks === 'one-node') {
    const message = `${storage.type} is a local file system, so the lock protects within one node.`;
    return { reason: 'LocalFilesystem', message };
  }
  if (storage.locksOutliveClients) {
    const message =
      "An NFSv3 server keeps a dead node's lock until that node reboots, so failover needs a " +
      'person. Prefer NFSv4, or driver: lease.';
    return { reason: 'LocksOutliveNodes', message };
  }
  return undefined;
}
