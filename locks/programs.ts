import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import type { Daemon } from './run-directory.ts';

/** A checkout runs the source. In a build, every program is a bundle beside the others. */
export function programPath(daemon: Daemon): string {
  const relative = import.meta.url.endsWith('.ts') ? `${daemon}/main.ts` : `${daemon}.mjs`;
  return fileURLToPath(new URL(relative, import.meta.url));
}

/** Changes whenever a bundle does. */
export function programVersion(daemon: Daemon): string {
  return createHash('sha256')
    .update(readFileSync(programPath(daemon)))
    .digest('hex')
    .slice(0, 16);
}
