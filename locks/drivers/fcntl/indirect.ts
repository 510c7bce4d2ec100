import type { Volume } from '../../disk.ts';
import { LockError } from '../../lock-error.ts';
import type { Target } from '../driver.ts';
import { checkDriver, type Lockspace } from '../lockspace.ts';

/*
 * An indirect lock is a direct one on an empty file in the lockspace, as with virtlockd. The target
 * that these make keeps its `lockspace`, which says that its volume is ours to close and its file
 * ours to create.
 */

export function within(lockspace: Lockspace, volume: Volume): Target {
  return { volume, file: lockspace.files.fcntl, lockspace };
}

export async function enter(target: Target): Promise<Target> {
  const { lockspace } = target;
  if (!lockspace) return target;
  const [only, another] = lockspace.volumes;
  if (!only || another || only.file !== undefined) {
    throw new LockError('LockspaceUnusable', {
      problem: 'The fcntl driver keeps its locks in exactly one directory.',
      remedy: 'For several volumes, a file or a device, use the driver lease.',
    });
  }
  const volume = await only.open();
  try {
    await checkDriver(volume, lockspace.name, 'fcntl', false);
    return within(lockspace, volume);
  } catch (error) {
    await volume.close();
    throw error;
  }
}

/** Undoes `enter`. */
export async function leave({ volume, lockspace }: Target): Promise<void> {
  if (lockspace) await volume.close();
}
