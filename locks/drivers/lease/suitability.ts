import type { Volume } from '../../disk.ts';
import { LockError } from '../../lock-error.ts';
import { sharesSectors } from '../../storage/classify.ts';

/** Refuses storage where one host's direct write may not be what the next host reads. */
export function checkSuitable(volume: Volume, trusted: readonly string[]): void {
  const { type } = volume.storage;
  if (sharesSectors(type) || trusted.includes(type)) return;
  throw new LockError('FilesystemUnproven', {
    problem: `Cannot keep a lease in ${volume.describe()}: on ${type}, hosts may not see each other's writes at once.`,
    remedy:
      `Keep the lock in a lockspace on other storage. If you have checked that they do, add ${type} ` +
      "to the chart's storage.trustedFilesystems, or on a host to DISKLOCK_TRUSTED_FILESYSTEMS.",
  });
}
