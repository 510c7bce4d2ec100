import { SECTOR_BYTES, type Volume } from '../disk.ts';
import { LockError } from '../lock-error.ts';
import { checkHeader, decodeHeader, encodeHeader } from './header.ts';

/** What libvirt's sanlock driver calls its lockspace, and the file that holds it. */
export const LOCKSPACE_NAME_DEFAULT = '__LIBVIRT__DISKS__';

/** sanlock's `watchdog_fire_timeout`. It is not on the disk, so all hosts must be told the same. */
export const WATCHDOG_FIRE_DEFAULT_MS = 60_000;

/** A directory of locks, or one file or block device in it that holds a lockspace and its leases. */
export type LockspaceVolume = Readonly<{
  label: string;
  file: string | undefined;
  /** Opens the directory anew. The caller closes it. */
  open(): Promise<Volume>;
}>;

export type HostIds = Readonly<{ first: number; last: number }>;

/** Where a lease begins: in its lockspace's file or device, or in `file` beside it. */
export type ResourcePlace = Readonly<{ file?: string | undefined; offset: number }>;

/** Where an indirect lock is kept, and its name there. */
export type Lockspace = Readonly<{
  /** With more than one, a majority decides. */
  volumes: readonly LockspaceVolume[];
  name: string;
  key: string;
  /** The lock's file for each driver: the key, hashed as libvirt hashes a path. */
  files: Readonly<{ fcntl: string; lease: string }>;
  /** In a file or device: the byte at which the lockspace begins. */
  offset?: number | undefined;
  /** In a file or device. Without it, the lease is found by its name. */
  resource?: ResourcePlace | undefined;
  hostIds?: HostIds | undefined;
  watchdogFireMs: number;
}>;

/** Names a directory's driver, so that two who disagree are not both granted. */
export const MARKER = '.disklock-lockspace';

async function readMarker(volume: Volume): Promise<Uint8Array | undefined> {
  const file = await volume.open(MARKER, 'read');
  try {
    return await file?.read(0, SECTOR_BYTES);
  } finally {
    await file?.close();
  }
}

/** Undefined for a directory that neither disklock nor sanlock keeps locks in. */
export async function driverOf(volume: Volume, name: string): Promise<string | undefined> {
  const marker = await readMarker(volume);
  if (marker) return decodeHeader(marker)?.driver;
  return (await volume.identify(name)) === undefined ? undefined : 'lease';
}

/** Refuses a directory that another driver uses. `mayMark` claims one that none does. */
export async function checkDriver(
  volume: Volume,
  name: string,
  driver: 'fcntl' | 'lease',
  mayMark: boolean,
): Promise<void> {
  const want = { version: 1, driver };
  let marker = await readMarker(volume);
  const hasLeases = (await volume.identify(name)) !== undefined;
  if (!marker && hasLeases) {
    return checkHeader(encodeHeader({ ...want, driver: 'lease' }), want, volume.describe(name));
  }
  // libvirt knows nothing of the marker, and may have come after it.
  if (marker && hasLeases && decodeHeader(marker)?.driver === 'fcntl') {
    throw new LockError('DriverMismatch', {
      problem: `${volume.describe()} has both fcntl locks and sanlock's leases, which do not exclude each other.`,
      remedy: `Stop the fcntl holders, delete ${MARKER} there, and use the driver lease.`,
    });
  }
  if (!marker && mayMark) {
    await volume.create(MARKER, encodeHeader(want));
    marker = await readMarker(volume);
  }
  if (marker) checkHeader(marker, want, volume.describe(MARKER));
}
