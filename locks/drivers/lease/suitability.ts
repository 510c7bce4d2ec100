import type { Volume } from '../../disk.ts';
import { LockError } from '../../lock-error.ts';
import { sharesSectors } from '../../storage/classify.ts';
import type { Notice } from '../../terms.ts';
import type { Replica } from './replica.ts';

/** Refuses storage where one host's direct write may not be what the next host reads. */
export function checkSuitable(volume: Volume, trusted: readonly string[]): void {
  const { type } = volume.storage;
  if (sharesSectors(type) || trusted.includes(type)) return;
  throw new LockError('FilesystemUnproven', {
    problem: `Cannot keep a lease in ${volume.describe()}: on ${type}, hosts may not see each other's writes at once.`,
    remedy:
      `Use other storage. If you have checked that they do, add ${type} ` +
      "to the chart's storage.trustedFilesystems, or on a host to DISKLOCK_TRUSTED_FILESYSTEMS.",
  });
}

export function caveatOf(replicas: readonly Replica[]): Notice | undefined {
  const storages = replicas.flatMap((it) => it.volume?.storage ?? []);
  const local = storages.filter(({ locks, blockDevice }) => locks === 'one-node' && !blockDevice);
  if (!local[0] || local.length <= replicas.length / 2) return undefined;
  const message = `${local[0].type} is a local file system, so the lock protects within one node.`;
  return { reason: 'LocalFilesystem', message };
}
