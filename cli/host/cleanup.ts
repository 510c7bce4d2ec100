import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { InputError } from '../../crds/input-error.ts';
import type { Hold, Obstacle, Target } from '../../locks/drivers/driver.ts';
import { recordName } from '../../locks/drivers/header.ts';
import { LeaseHold } from '../../locks/drivers/lease/hold.ts';
import { allDrivers } from '../../locks/drivers/registry.ts';
import { lockspaceOf } from '../../locks/keeper/indirect.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import { explain } from '../../locks/lock-error.ts';
import { EXIT, print, printJson } from '../exit.ts';
import type { LockspaceFlags } from './lockspace-options.ts';
import { briefRequest, runtime, tryOnce } from './on-disk.ts';
import { findSpace, type Space } from './space.ts';

/** An fcntl lock counts by its record: a file without one is virtlockd's, to delete itself. */
const LOCK_FILE = { fcntl: /^\.([\da-f]{64})\.disklock$/, lease: /^([\da-f]{32})$/ };

/** Every volume must answer, or one would keep a lock that the others have forgotten. */
async function locksIn({ spec, driver }: Space): Promise<string[]> {
  const listings = spec.volumes.map(({ directory }) =>
    readdir(directory).catch((error: unknown) => Promise.reject(explain(error, directory))),
  );
  const names = (await Promise.all(listings)).flat();
  return [...new Set(names.flatMap((name) => LOCK_FILE[driver].exec(name)?.[1] ?? []))].toSorted();
}

async function retire(hold: Hold, { spec }: Space, file: string): Promise<void> {
  const remove = async (...names: string[]): Promise<void> => {
    for (const { directory } of spec.volumes) {
      for (const name of names) await rm(join(directory, name), { force: true });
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
  space: Space,
  guarded: Target,
  file: string,
): Promise<Obstacle | undefined> {
  const lockspace = {
    ...lockspaceOf({ ...space.spec, key: file }, openTarget),
    files: { fcntl: file, lease: file },
  };
  const driver = allDrivers(runtime)[space.driver];
  const attempt = await tryOnce(
    await driver.contend({ ...guarded, lockspace }, briefRequest('cleanup')),
  );
  if ('obstacle' in attempt) return attempt.obstacle;
  await retire(attempt.hold, space, file);
  return undefined;
}

export async function cleanup(flags: LockspaceFlags & { json?: boolean }): Promise<number> {
  const space = await findSpace(flags);
  if (space.spec.volumes.some(({ path }) => path !== undefined)) {
    throw new InputError('A file or device of leases has no files to delete.', 'Name a directory.');
  }
  const removed: string[] = [];
  const kept: { file: string; reason: string; message: string }[] = [];
  let status: number = EXIT.ok;
  const files = await locksIn(space);
  const guarded = await openTarget({ pid: process.pid, directory: '/', label: '/' });
  for (const file of files) {
    const why = await removeIfFree(space, guarded, file).catch((error: unknown) => {
      status = EXIT.cannotLock;
      return explain(error, file);
    });
    if (why) kept.push({ file, reason: why.reason, message: why.message });
    else removed.push(file);
  }
  await guarded.volume.close();
  if (flags.json) printJson({ removed, kept });
  else {
    for (const { file, message } of kept) print(`Kept ${file}: ${message}`);
    print(`Removed ${removed.length} of ${files.length} locks.`);
  }
  return status;
}
