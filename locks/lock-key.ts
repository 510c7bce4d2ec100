import { createHash } from 'node:crypto';
import type { Lockspace } from './drivers/lockspace.ts';

/** virtlockd hashes a disk's path with SHA-256, and libvirt's sanlock driver with MD5. */
export function lockFilesOf(key: string): Lockspace['files'] {
  const hash = (algorithm: string): string => createHash(algorithm).update(key).digest('hex');
  return { fcntl: hash('sha256'), lease: hash('md5') };
}
