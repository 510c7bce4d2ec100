import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestContext } from 'vitest';

/** What a concurrent test must hand to whatever cleans up after it. */
export type Finishing = Pick<TestContext, 'onTestFinished'>;

export function scratchDirectory({ onTestFinished }: Finishing): string {
  const path = realpathSync(mkdtempSync(join(tmpdir(), 'disklock-')));
  onTestFinished(() => rmSync(path, { recursive: true, force: true, maxRetries: 3 }));
  return path;
}
