import { bindNumbered, type SystemCall } from './libc.ts';

/** What Node does not define. The values are the same on x86-64 and arm64. */
export const O_PATH = 0o10000000;
export const O_CLOEXEC = 0o2000000;
export const AT_FDCWD = -100;
export const AT_EMPTY_PATH = 0x1000;
export const RESOLVE_NO_SYMLINKS = 0x04;
export const RESOLVE_BENEATH = 0x08;
export const RESOLVE_IN_ROOT = 0x10;

export const openat2: SystemCall = bindNumbered('open', 437, 'long, const char *, void *, long');

/** The `struct open_how` of openat2. */
export function openHow(flags: number, mode: number, resolve: number): Buffer {
  return Buffer.from(BigUint64Array.from([flags | O_CLOEXEC, mode, resolve], BigInt).buffer);
}
