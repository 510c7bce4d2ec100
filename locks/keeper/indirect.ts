import type { Hold, Target } from '../drivers/driver.ts';
import type { Lockspace } from '../drivers/lockspace.ts';
import { lockFilesOf } from '../lock-key.ts';
import { LATER_MOUNTS, NO_STORAGE, type Storage } from '../storage/classify.ts';
import {
  describeLocation,
  type Location,
  type LockspaceSpec,
  type ResourceSpec,
} from './protocol.ts';

type Open = (location: Location) => Promise<Target>;

/** Opens nothing: of several volumes, some may hang. */
export function lockspaceOf({ volumes, ...spec }: LockspaceSpec, open: Open): Lockspace {
  return {
    ...spec,
    files: lockFilesOf(spec.key, spec.isDeviceKey),
    volumes: volumes.map((location) => ({
      label: describeLocation(location),
      file: location.path?.split('/').at(-1),
      open: async () => (await open(location)).volume,
    })),
  };
}

export function withLockspace(target: Target, spec: LockspaceSpec | undefined, open: Open): Target {
  return spec ? { ...target, lockspace: lockspaceOf(spec, open) } : target;
}

/**
 * The guarded storage, as a fence must judge it. That no write outlives the lock is true only of a
 * kernel lock on the same file system, or where one kernel has both the data and the lock.
 */
export function guardedStorage(resource: ResourceSpec, target: Target, hold: Hold): Storage {
  const { driver, guards } = resource;
  const { storage } = target.volume;
  if (guards === 'nothing') return { ...storage, type: NO_STORAGE, pendingWrites: 'end-with-lock' };
  // Killing a holder does not unmount its volumes.
  if (guards === 'later-mounts')
    return { ...storage, type: LATER_MOUNTS, pendingWrites: 'unknown' };
  if (storage.pendingWrites !== 'end-with-lock') return storage;
  const lockDevice = (hold.volumes?.[0] ?? target.volume).storage.device;
  const isOneLock = driver === 'fcntl' && lockDevice === storage.device;
  const isOneKernel = storage.locks === 'one-node' && hold.caveat?.reason === 'LocalFilesystem';
  return isOneLock || isOneKernel ? storage : { ...storage, pendingWrites: 'unknown' };
}
