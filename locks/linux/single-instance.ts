import { openSync } from 'node:fs';
import { flockSync } from 'fs-ext';
import { hasCode } from '../system-error.ts';

/** True if this process is now the only one with that file. It stays so until the process ends. */
export function becomeOnlyInstance(path: string): boolean {
  try {
    flockSync(openSync(path, 'a', 0o600), 'exnb');
    return true;
  } catch (error) {
    if (hasCode(error, 'EAGAIN', 'EWOULDBLOCK')) return false;
    throw error;
  }
}
