import { readdir, rm } from 'node:fs/promises';
import type { Volume } from '../disk.ts';
import type { Hold, LockRequest, Obstacle, Target } from '../drivers/driver.ts';
import { recordName } from '../drivers/header.ts';
import { LeaseHold } from '../drivers/lease/hold.ts';
import { allDrivers } from '../drivers/registry.ts';
import { lockspaceOf } from '../keeper/indirect.ts';
import { describeLocation, type Location, type LockspaceSpec } from '../keeper/protocol.ts';
import { entryOf } from '../linux/beneath.ts';
import { onDevice } from '../linux/lane.ts';
import { explain } from '../lock-error.ts';
import type { Runtime } from '../runtime.ts';
import type { Notice } from '../terms.ts';
import { tryOnce } from './try-once.ts';

/** An fcntl lock counts by its record: a file without one is virtlockd's, to delete itself. */
const RECORD = /^\.([^.].*)\.disklock$/;
const LEASE = /^[\da-f]{32}$/;
/** A hashed key, a SCSI or NVMe WWID, or an LVM UUID. Any other record guards someone's file. */
const FCNTL_NAME =
  /^([\da-f]{64}|[23][\da-f]{16,32}|1\w[\w#+.:=@-]+|(eui|uuid|nvme)\.[\da-f-]+|[\w!#]{6}(-[\w!#]{4}){5}-[\w!#]{6})$/;

export type Cleaning = Readonly<{
  runtime: Runtime;
  driver: 'fcntl' | 'lease';
  /** Its volumes are directories. */
  spec: Omit<LockspaceSpec, 'key'>;
  open(location: Location): Promise<Target>;
  /** For the exclusive grant under which each lock is deleted. */
  request: LockRequest;
}>;

export type Cleaned = Readonly<{
  removed: string[];
  /** `failed`: because of trouble, and not because the lock is in use. */
  kept: (Notice & { file: string; failed: boolean })[];
}>;

function atEntry<T>(volume: Volume, name: string, call: (path: string) => Promise<T>): Promise<T> {
  return onDevice(volume.storage.device, () => call(entryOf(volume.descriptor, name)));
}

async function locksIn(volume: Volume, driver: Cleaning['driver']): Promise<string[]> {
  const names = await atEntry(volume, '', (path) => readdir(path));
  if (driver === 'lease') return names.filter((name) => LEASE.test(name));
  const locks = [];
  for (const name of names.flatMap((it) => RECORD.exec(it)?.[1] ?? [])) {
    if (FCNTL_NAME.test(name) && (await isEmpty(volume, name))) locks.push(name);
  }
  return locks;
}

/** A lock's file has no content. One that has is someone's data, locked directly. */
async function isEmpty(volume: Volume, name: string): Promise<boolean> {
  const file = await volume.open(name, 'read');
  return !file || (await file.read(0, 4096).finally(() => file.close())).length === 0;
}

async function retire(hold: Hold, volumes: readonly Volume[], file: string): Promise<void> {
  const remove = async (...names: string[]): Promise<void> => {
    for (const volume of volumes) {
      for (const name of names) await atEntry(volume, name, (path) => rm(path, { force: true }));
    }
  };
  try {
    if (hold instanceof LeaseHold) return await hold.retire(() => remove(file));
    await remove(recordName(file), file);
    await hold.release();
  } catch (error) {
    await hold.release().catch(() => {});
    throw error;
  } finally {
    await hold.close();
  }
}

/**
 * A lock is deleted only while we hold it. Whoever opened its file before sees that it is gone;
 * whoever makes it anew finds the witness, which stays and keeps the token.
 */
async function removeIfFree(
  { runtime, driver, spec, open, request }: Cleaning,
  volumes: readonly Volume[],
  file: string,
): Promise<Obstacle | undefined> {
  const [volume] = volumes;
  if (!volume) throw new Error('A lockspace has at least one volume.');
  const files = { fcntl: file, lease: file };
  const lockspace = { ...lockspaceOf({ ...spec, key: file }, open), files };
  const contender = await allDrivers(runtime)[driver].contend({ volume, lockspace }, request);
  const attempt = await tryOnce(runtime, contender);
  if ('obstacle' in attempt) return attempt.obstacle;
  await retire(attempt.hold, volumes, file);
  return undefined;
}

/**
 * Deletes the files of every lock that is free. Rejects unless all volumes answer, or one would
 * keep a lock that the others have forgotten.
 */
export async function cleanUp(cleaning: Cleaning): Promise<Cleaned> {
  const volumes: Volume[] = [];
  const files = new Set<string>();
  try {
    for (const location of cleaning.spec.volumes) {
      try {
        const { volume } = await cleaning.open(location);
        volumes.push(volume);
        for (const file of await locksIn(volume, cleaning.driver)) files.add(file);
      } catch (error) {
        throw explain(error, describeLocation(location));
      }
    }
    const cleaned: Cleaned = { removed: [], kept: [] };
    for (const file of [...files].toSorted()) {
      const why = await removeIfFree(cleaning, volumes, file).catch((it) => explain(it, file));
      if (!why) cleaned.removed.push(file);
      else {
        const { reason, message } = why;
        cleaned.kept.push({ file, reason, message, failed: why instanceof Error });
      }
    }
    return cleaned;
  } finally {
    await Promise.all(volumes.map((volume) => volume.close()));
  }
}
