import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { REPOSITORY } from '../cluster/paths.ts';

declare module 'vitest' {
  interface ProvidedContext {
    /** Holds `dist/` and `bin/`, as npm lays the package out. */
    builtPackage: string;
  }
}

/** Builds before any test starts: the daemons of tests have a high priority, and starve a build. */
export default function buildCli(project: TestProject): () => void {
  const folder = mkdtempSync(join(tmpdir(), 'disklock-built-'));
  const build = (): void => {
    execFileSync(process.execPath, [join(REPOSITORY, 'scripts/build.ts'), folder]);
  };
  build();
  project.onTestsRerun(build);
  cpSync(join(REPOSITORY, 'bin'), join(folder, 'bin'), { recursive: true });
  symlinkSync('disklock', join(folder, 'bin/kubectl-disklock'));
  project.provide('builtPackage', folder);
  return () => rmSync(folder, { recursive: true });
}
