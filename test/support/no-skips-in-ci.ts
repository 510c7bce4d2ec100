import type { Reporter, TestModule } from 'vitest/node';

/** A skipped test proves nothing, so CI fails on one. */
export default class NoSkipsInCi implements Reporter {
  onTestRunEnd(modules: ReadonlyArray<TestModule>): void {
    if (!process.env.CI) return;
    for (const test of modules.flatMap((module) => [...module.children.allTests('skipped')])) {
      console.error(`Skipped in CI: ${test.fullName}`);
      process.exitCode = 1;
    }
  }
}
