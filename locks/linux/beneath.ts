/** These calls block the thread, so they are for local file systems only. */
import { closeSync, constants, openSync } from 'node:fs';
import {
  O_PATH,
  openat2,
  openHow,
  RESOLVE_BENEATH,
  RESOLVE_IN_ROOT,
  RESOLVE_NO_SYMLINKS,
} from './open-flags.ts';

function openDirectory(from: number, path: string, resolve: number): number {
  const how = openHow(O_PATH | constants.O_DIRECTORY, 0, resolve);
  return openat2.sync(from, path, how, how.length);
}

/** Follows symlinks as a process whose root is `root` would. */
export function openDirectoryInRoot(root: string, path: string): number {
  const from = openSync(root, O_PATH);
  try {
    return openDirectory(from, path, RESOLVE_IN_ROOT);
  } finally {
    closeSync(from);
  }
}

/** Follows no symlink, and never leaves `directory`. */
export function openDirectoryBeneath(directory: number, path: string): number {
  return openDirectory(directory, path, RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS);
}

/** A path to an open directory's entry, which is short and which no rename can redirect. */
export function entryOf(directory: number, name: string): string {
  return `/proc/self/fd/${directory}/${name}`;
}
