import { constants, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import type { Label, Volume } from '../disk.ts';
import type { Target } from '../drivers/driver.ts';
import type { Location } from '../keeper/protocol.ts';
import { LockError } from '../lock-error.ts';
import { classify, classifyDevice, type Storage } from '../storage/classify.ts';
import { type Mount, mountHolding, parseMountTable } from '../storage/mount-table.ts';
import { hasCode, SystemError } from '../system-error.ts';
import { closeQuietly, isBlockDevice, openAt, statusAt } from './file-calls.ts';
import { onDevice } from './lane.ts';
import { AT_FDCWD, O_PATH } from './open-flags.ts';
import { LinuxVolume } from './volume.ts';

function leavesVolume({ path, label }: Location): LockError {
  return new LockError('PathLeavesVolume', {
    problem: `Cannot lock ${path ?? 'the root'} in ${label}: the path leaves it, or crosses a symlink.`,
    remedy: 'Give a relative path without ".." and without symlinks.',
  });
}

/** The directory that is opened, and the guarded file in it. */
export function splitLocation(location: Location): { label: Label; file: string | undefined } {
  const { path, label: root } = location;
  const parts = path?.split('/').filter((part) => part !== '' && part !== '.') ?? [];
  const file = parts.pop();
  const isUnsound =
    path?.startsWith('/') || path?.includes('\0') || [...parts, file].includes('..');
  if (path !== undefined && (isUnsound || file === undefined)) throw leavesVolume(location);
  return { label: { root, within: parts.join('/') }, file };
}

function mountsOf(pid: number): Mount[] {
  return parseMountTable(readFileSync(`/proc/${pid}/mountinfo`, 'utf8'));
}

function mountOf(fd: number, table: readonly Mount[]): Mount {
  const id = /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))?.[1];
  const mount = table.find((it) => it.id === Number(id));
  if (!mount) throw new SystemError('EAGAIN', 'open', 'its mount is not in the mount table');
  return mount;
}

async function storageAt(
  fd: number,
  file: string | undefined,
  table: readonly Mount[],
): Promise<Storage> {
  const mount = mountOf(fd, table);
  if (file === undefined) return classify(mount);
  const status = await statusAt(fd, file).catch(() => undefined);
  return status && isBlockDevice(status) ? classifyDevice(mount, file) : classify(mount);
}

/** Opens a directory as another process sees it. Whoever controls it cannot lead us elsewhere. */
export async function openTarget(location: Location): Promise<Target> {
  const { label, file } = splitLocation(location);
  const path = posix.join(location.directory, label.within);
  const table = mountsOf(location.pid);
  const volume = await onDevice(mountHolding(table, path)?.device ?? '', async () => {
    const root = await openAt(AT_FDCWD, `/proc/${location.pid}/root`, {
      flags: O_PATH,
      resolve: 0,
    });
    let fd;
    try {
      fd = await openAt(root, `.${path}`, { flags: constants.O_RDONLY | constants.O_DIRECTORY });
      return new LinuxVolume(fd, await storageAt(fd, file, table), label);
    } catch (error) {
      if (fd !== undefined) await closeQuietly(fd);
      throw hasCode(error, 'ELOOP', 'EXDEV') ? leavesVolume(location) : error;
    } finally {
      await closeQuietly(root);
    }
  });
  return { volume, file };
}

/** Some mount of that file system, of ours or of the node's. */
export async function findVolume({ device }: Storage): Promise<Volume | undefined> {
  for (const pid of [process.pid, 1]) {
    for (const { mountPoint } of mountsOf(pid).filter((mount) => mount.device === device)) {
      try {
        const { volume } = await openTarget({ pid, directory: mountPoint, label: mountPoint });
        if (volume.storage.device === device) return volume;
        await volume.close();
      } catch (error) {
        if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EACCES')) throw error;
      }
    }
  }
  return undefined;
}
