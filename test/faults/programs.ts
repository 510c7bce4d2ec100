import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { whyNoSandbox } from './lab/lab.ts';

declare module 'vitest' {
  interface ProvidedContext {
    /** Holds `dist/` and `writer`. */
    programs: string;
  }
}

/** Builds once for all labs. In a guest, bundles start several times faster than source. */
export default function buildPrograms(project: TestProject): () => void {
  const folder = mkdtempSync(join(tmpdir(), 'disklock-programs-'));
  project.provide('programs', folder);
  if (whyNoSandbox(['cc']) === undefined) {
    const here = import.meta.dirname;
    execFileSync(process.execPath, [join(here, '../../scripts/build.ts'), folder]);
    execFileSync('cc', ['-O', '-o', join(folder, 'writer'), join(here, 'lab/writer.c')]);
  }
  return () => rmSync(folder, { recursive: true, force: true });
}
