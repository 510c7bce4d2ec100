import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { whyNoSandbox } from './lab/lab.ts';

declare module 'vitest' {
  interface ProvidedContext {
    /** Holds `dist/`, `compiled/` and `writer`. */
    programs: string;
  }
}

/** Guests can only read the cache, so this machine fills it. */
function warmCompileCache(folder: string): void {
  const data = join(folder, 'data');
  mkdirSync(data);
  const env = {
    PATH: process.env.PATH,
    NODE_COMPILE_CACHE: join(folder, 'compiled'),
    DISKLOCK_RUN_DIR: join(folder, 'run'),
  };
  const words = [join(folder, 'dist/disklock.mjs'), 'run', data, '--', 'true'];
  execFileSync(process.execPath, words, { env, stdio: 'pipe' });
}

/** Builds once for all labs. In a guest, bundles start several times faster than source. */
export default function buildPrograms(project: TestProject): () => void {
  const folder = mkdtempSync(join(tmpdir(), 'disklock-programs-'));
  project.provide('programs', folder);
  if (whyNoSandbox(['cc']) === undefined) {
    const here = import.meta.dirname;
    execFileSync(process.execPath, [join(here, '../../scripts/build.ts'), folder]);
    execFileSync('cc', ['-O', '-o', join(folder, 'writer'), join(here, 'lab/writer.c')]);
    warmCompileCache(folder);
  }
  return () => rmSync(folder, { recursive: true, force: true });
}
