import { isAbsolute, resolve } from 'node:path';
import { InputError } from '../../crds/input-error.ts';
import {
  describeLocation,
  type Location,
  type LockspaceSpec,
  lockspaceSpecSchema,
} from '../../locks/keeper/protocol.ts';
import { deviceKey } from '../../locks/linux/device-key.ts';
import { explain } from '../../locks/lock-error.ts';
import { parseChoice } from '../flag-values.ts';
import { locate } from './locate.ts';
import type { LockspaceFlags } from './lockspace-options.ts';
import { directoryAt, findSpace, locateAny, type Space } from './space.ts';

const SOURCES = ['WWID', 'LVMUUID'] as const;

/** One lock: what it guards, and where it is kept if not there. */
export type Place = Readonly<{
  name: string;
  location: Location;
  lockspace?: LockspaceSpec;
  /** The one that the lockspace has, or must have. */
  driver?: Space['driver'];
}>;

/** Only the directory is opened, to flush its file system and to judge it. */
async function locateGuarded(path: string): Promise<Location> {
  return locateAny(path).catch((error: unknown) => {
    throw explain(error, JSON.stringify(path));
  });
}

/** With no path, a key that names one is taken to; any other key guards no storage of its own. */
async function guardedByKey(key: string, { spec: { volumes } }: Space): Promise<Location> {
  const named = isAbsolute(key) ? await locateAny(key).catch(() => undefined) : undefined;
  const [only, another] = volumes;
  return named ?? (only && !another ? only : directoryAt('/'));
}

function checkKey({ key, keyFrom, resource }: LockspaceFlags, paths: readonly string[]): void {
  if (key !== undefined && !lockspaceSpecSchema.shape.key.safeParse(key).success) {
    throw new InputError('--key is empty or too long.', 'Give 1 to 4096 characters.');
  }
  if (key !== undefined && keyFrom !== undefined) {
    throw new InputError('--key and --key-from both name the lock.', 'Give one.');
  }
  if ((key ?? resource) !== undefined && paths.length > 1) {
    throw new InputError(
      `One ${key === undefined ? '--resource' : '--key'} cannot name several paths.`,
      'Leave it out, and each path is its own key.',
    );
  }
}

/** The locks that a command line names. */
export async function placesOf(paths: readonly string[], flags: LockspaceFlags): Promise<Place[]> {
  const { key, keyFrom, offset, resource, hostIds, watchdogFireTimeout } = flags;
  if (!flags.lockspace) {
    const options = [key, keyFrom, offset, resource, hostIds, watchdogFireTimeout];
    if (options.some((it) => it !== undefined)) {
      throw new InputError(
        'An option for lockspaces was given without one.',
        'Add --lockspace DIR.',
      );
    }
    const locations = await Promise.all(paths.map(locate));
    return locations.map((location) => ({ name: describeLocation(location), location }));
  }
  checkKey(flags, paths);
  const source = keyFrom === undefined ? undefined : parseChoice('--key-from', SOURCES, keyFrom);
  const space = await findSpace(flags);
  const placeAt = (text: string, location: Location): Place => ({
    name: `${text} in ${space.spec.volumes.map(describeLocation).join(', ')}`,
    location,
    lockspace: { ...space.spec, key: text, isDeviceKey: source !== undefined },
    driver: space.driver,
  });
  if (key !== undefined && paths.length === 0)
    return [placeAt(key, await guardedByKey(key, space))];
  return Promise.all(
    paths.map(async (path) => {
      const location = await locateGuarded(path);
      if (source) return placeAt(deviceKey(location, source), location);
      // libvirt hashes a path as it is written, and follows no symlink.
      return placeAt(key ?? (isAbsolute(path) ? path : resolve(path)), location);
    }),
  );
}

export async function placeOf(path: string | undefined, flags: LockspaceFlags): Promise<Place> {
  const [place] = await placesOf(path === undefined ? [] : [path], flags);
  if (place) return place;
  throw new InputError('No lock is named.', 'Give a PATH, or --lockspace DIR --key TEXT.');
}
