import { constants } from 'node:fs';
import { open, readdir, realpath, stat } from 'node:fs/promises';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseDurationMs } from '../../crds/duration.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import { RECORD_BYTES } from '../../locks/drivers/lease/format/fields.ts';
import { HOST_ID_MAX, MIB } from '../../locks/drivers/lease/format/geometry.ts';
import { kindOf } from '../../locks/drivers/lease/format/leader.ts';
import {
  driverOf,
  type HostIds,
  LOCKSPACE_NAME_DEFAULT,
  WATCHDOG_FIRE_DEFAULT_MS,
} from '../../locks/drivers/lockspace.ts';
import {
  describeLocation,
  type Location,
  type LockspaceSpec,
  lockspaceSpecSchema,
} from '../../locks/keeper/protocol.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import { explain } from '../../locks/lock-error.ts';
import { locate } from './locate.ts';
import type { LockspaceFlags } from './lockspace-options.ts';

/** One volume of several that takes longer than this to look at is left to the driver. */
const PATIENCE_MS = 3_000;

export type Space = Readonly<{ spec: Omit<LockspaceSpec, 'key'>; driver: 'fcntl' | 'lease' }>;

/** One lock: what it guards, and where it is kept if not there. */
export type Place = Readonly<{
  name: string;
  location: Location;
  lockspace?: LockspaceSpec;
  /** The one that the lockspace has, or must have. */
  driver?: Space['driver'];
}>;

function directoryAt(directory: string): Location {
  return { pid: process.pid, directory, label: directory };
}

async function locateAny(path: string): Promise<Location> {
  const real = await realpath(path);
  if ((await stat(real)).isDirectory()) return directoryAt(real);
  return { ...directoryAt(dirname(real)), path: basename(real) };
}

async function holdsLockspace(path: string): Promise<boolean> {
  const found = await stat(path);
  if (!found.isFile() || found.size < MIB) return false;
  const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  const { buffer } = await file.read(Buffer.alloc(RECORD_BYTES)).finally(() => file.close());
  return kindOf(buffer) === 'lockspace';
}

/** The file in a directory that holds its lockspace, which need not have libvirt's name. */
async function lockspaceIn(directory: string): Promise<string | undefined> {
  const names = await readdir(directory);
  if (names.includes(LOCKSPACE_NAME_DEFAULT)) return LOCKSPACE_NAME_DEFAULT;
  const found = [];
  for (const name of names.filter((it) => !/^([\da-f]{32}){1,2}$/.test(it))) {
    const isCandidate = lockspaceSpecSchema.shape.name.safeParse(name).success;
    if (isCandidate && (await holdsLockspace(join(directory, name)).catch(() => false)))
      found.push(name);
  }
  if (found.length < 2) return found[0];
  const remedy =
    'Give each its own directory, or name the file that holds both lockspace and leases.';
  throw new InputError(`${directory} holds several lockspaces: ${found.join(', ')}.`, remedy);
}

type Survey = Readonly<{
  location: Location;
  name?: string | undefined;
  driver?: string | undefined;
}>;

async function survey(path: string): Promise<Survey> {
  const location = await locateAny(path);
  if (location.path !== undefined) return { location, driver: 'lease' };
  const name = await lockspaceIn(location.directory);
  const { volume } = await openTarget(location);
  const driver = await driverOf(volume, name ?? LOCKSPACE_NAME_DEFAULT).finally(() =>
    volume.close(),
  );
  return { location, name, driver };
}

function parseHostIds(text: string): HostIds {
  const [, from, to = from] = /^\s*(\d{1,4})\s*(?:-\s*(\d{1,4})\s*)?$/.exec(text) ?? [];
  const [first, last] = [Number(from), Number(to)];
  if (first >= 1 && first <= last && last <= HOST_ID_MAX) return { first, last };
  const remedy = `Give one id or a range within 1-${HOST_ID_MAX}, such as 1001-2000.`;
  throw new InputError(`--host-ids cannot be ${quote(text)}.`, remedy);
}

function parseFireTimeout(text: string): number {
  const ms = parseDurationMs(text);
  if (ms >= 1_000) return ms;
  throw new InputError(
    `--watchdog-fire-timeout cannot be ${quote(text)}.`,
    "Give what sanlock's hosts have.",
  );
}

/** Adopts what is there: the driver, and the name of the lockspace. */
export async function findSpace(flags: LockspaceFlags): Promise<Space> {
  const { lockspace: paths = [], hostIds, watchdogFireTimeout: fire } = flags;
  if (![1, 3, 5].includes(paths.length)) {
    throw new InputError(`There are ${paths.length} --lockspace volumes.`, 'Give 1, 3 or 5.');
  }
  const terms = {
    hostIds: hostIds === undefined ? undefined : parseHostIds(hostIds),
    watchdogFireMs: fire === undefined ? WATCHDOG_FIRE_DEFAULT_MS : parseFireTimeout(fire),
  };
  const look = (path: string): Promise<Survey> => {
    if (paths.length === 1) {
      return survey(path).catch((error: unknown) => {
        throw error instanceof InputError ? error : explain(error, JSON.stringify(path));
      });
    }
    const unseen = { location: directoryAt(resolve(path)) };
    return Promise.race([
      survey(path).catch(() => unseen),
      sleep(PATIENCE_MS, unseen, { ref: false }),
    ]);
  };
  const surveys = await Promise.all(paths.map(look));
  const volumes = surveys.map(({ location }) => location);
  if (new Set(volumes.map(describeLocation)).size < volumes.length) {
    throw new InputError(
      'Two --lockspace volumes are the same.',
      'Each gets one vote: name each once.',
    );
  }
  const name = surveys.find((it) => it.name)?.name ?? LOCKSPACE_NAME_DEFAULT;
  const found = volumes.length > 1 ? 'lease' : surveys[0]?.driver;
  const driver = found === 'lease' ? 'lease' : 'fcntl';
  return { spec: { volumes, name, ...terms }, driver };
}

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

/** The locks that a command line names. */
export async function placesOf(paths: readonly string[], flags: LockspaceFlags): Promise<Place[]> {
  const { key } = flags;
  if (!flags.lockspace) {
    if ([key, flags.hostIds, flags.watchdogFireTimeout].some((it) => it !== undefined)) {
      throw new InputError(
        'An option for lockspaces was given without one.',
        'Add --lockspace DIR.',
      );
    }
    const locations = await Promise.all(paths.map(locate));
    return locations.map((location) => ({ name: describeLocation(location), location }));
  }
  if (key !== undefined && !lockspaceSpecSchema.shape.key.safeParse(key).success) {
    throw new InputError('--key is empty or too long.', 'Give 1 to 4096 characters.');
  }
  if (key !== undefined && paths.length > 1) {
    throw new InputError(
      'One --key cannot name several paths.',
      'Leave it out, and each path is its own key.',
    );
  }
  const space = await findSpace(flags);
  const placeOf = (text: string, location: Location): Place => ({
    name: `${text} in ${space.spec.volumes.map(describeLocation).join(', ')}`,
    location,
    lockspace: { ...space.spec, key: text },
    driver: space.driver,
  });
  if (key !== undefined && paths.length === 0)
    return [placeOf(key, await guardedByKey(key, space))];
  // libvirt hashes a path as it is written, and follows no symlink.
  const keyOf = (path: string): string => key ?? (isAbsolute(path) ? path : resolve(path));
  return Promise.all(paths.map(async (path) => placeOf(keyOf(path), await locateGuarded(path))));
}

export async function placeOf(path: string | undefined, flags: LockspaceFlags): Promise<Place> {
  const [place] = await placesOf(path === undefined ? [] : [path], flags);
  if (place) return place;
  throw new InputError('No lock is named.', 'Give a PATH, or --lockspace DIR --key TEXT.');
}
