import { createHash } from 'node:crypto';
import type { Lockspace } from './drivers/lockspace.ts';

/** A WWID or an LVM UUID, which must be safe as a file's name. */
export const DEVICE_KEY = /^[\w!#][\w!#+.:=@-]{0,199}$/;

/**
 * virtlockd hashes a disk's path with SHA-256, and libvirt's sanlock driver with MD5. virtlockd
 * takes a device's key as it is.
 */
export function lockFilesOf(key: string, isDeviceKey = false): Lockspace['files'] {
  if (isDeviceKey && !DEVICE_KEY.test(key)) throw new Error('That is not the key of a device.');
  const hash = (algorithm: string): string => createHash(algorithm).update(key).digest('hex');
  return { fcntl: isDeviceKey ? key : hash('sha256'), lease: hash('md5') };
}

/** How a record names the owner that a grant is kept for. */
export function heirKeyOf(ownerId: string): string {
  return createHash('sha256').update(ownerId).digest('hex').slice(0, 16);
}
