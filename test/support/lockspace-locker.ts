import type { DiskFile, Volume } from '../../locks/disk.ts';
import type { LockDriver, Target } from '../../locks/drivers/driver.ts';
import { withLockspace } from '../../locks/keeper/indirect.ts';
import {
  type Location,
  type LockspaceSpec,
  lockspaceSpecSchema,
} from '../../locks/keeper/protocol.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import type { Runtime } from '../../locks/runtime.ts';

export type DiskCall = Readonly<{
  directory: string;
  name: string;
  kind: 'read' | 'write';
  offset: number;
}>;

export type Indirection = Partial<Omit<LockspaceSpec, 'volumes'>> &
  Readonly<{
    /** Directories, or a directory and a file in it. */
    volumes: readonly (string | readonly [string, string])[];
    /** Runs before each read and write of a real file, and may delay or fail it. */
    before?(call: DiskCall): Promise<void> | void;
  }>;

export function locationAt(place: string | readonly [string, string]): Location {
  const [directory, path] = typeof place === 'string' ? [place] : place;
  return { pid: process.pid, directory, path, label: directory };
}

function intercept(volume: Volume, directory: string, before: Indirection['before']): void {
  const open = volume.open.bind(volume);
  volume.open = async (name, ...rest): Promise<DiskFile | undefined> => {
    const file = await open(name, ...rest);
    if (!file) return undefined;
    const [read, write] = [file.read.bind(file), file.write.bind(file)];
    file.read = async (offset, bytes) => {
      await before?.({ directory, name, kind: 'read', offset });
      return read(offset, bytes);
    };
    file.write = async (offset, content) => {
      await before?.({ directory, name, kind: 'write', offset });
      return write(offset, content);
    };
    return file;
  };
}

export function openWith(before: Indirection['before']): (location: Location) => Promise<Target> {
  return async (location) => {
    const target = await openTarget(location);
    intercept(target.volume, location.directory, before);
    return target;
  };
}

/** A driver that keeps every lock in that lockspace, as the keeper would have it. */
export function inLockspace(
  makeDriver: (runtime: Runtime) => LockDriver,
  indirection: Indirection,
): (runtime: Runtime) => LockDriver {
  const volumes = indirection.volumes.map(locationAt);
  const spec = lockspaceSpecSchema.parse({ key: 'key', ...indirection, volumes });
  const open = openWith(indirection.before);
  const there = (target: Target): Target => withLockspace(target, spec, open);
  return (runtime) => {
    const driver = makeDriver(runtime);
    return {
      contend: (target, request) => driver.contend(there(target), request),
      adopt: (target, adoption) => driver.adopt(there(target), adoption),
      inquire: (target) => driver.inquire(there(target)),
      revoke: (target, token, order) => driver.revoke(there(target), token, order),
    };
  };
}
