/** These calls block the thread, so they are for local file systems only. */
import { closeSync, constants, openSync } from 'node:fs';
import { bindNumbered } from './libc.ts';

const openat2 = bindNumbered('open', 437, 'long, const char *, void *, long');

const O_PATH = 0o10000000;
const O_CLOEXEC = 0o2000000;
const RESOLVE_NO_SYMLINKS = 0x04;
const RESOLVE_BENEATH = 0x08;
const RESOLVE_IN_ROOT = 0x10;

function openDirectory(from: number, path: string, resolve: number): number {
  const flags = O_PATH | O_CLOEXEC | constants.O_DIRECTORY;
  const how = Buffer.from(BigUint64Array.from([flags, 0, resolve], BigInt).buffer);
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
