import type { Reporter, TestModule, TestRunEndReason } from 'vitest/node';

/** A skipped test proves nothing, so CI fails on one. */
export default class NoSkipsInCi implements Reporter {
  onTestRunEnd(modules: ReadonlyArray<TestModule>, _: unknown, reason: TestRunEndReason): void {
    // A run that stops at a failure skips the rest, and listing them would bury that failure.
    if (!process.env.CI || reason !== 'passed') return;
    for (const test of modules.flatMap((module) => [...module.children.allTests('skipped')])) {
      console.error(`Skipped in CI: ${test.fullName}`);
      process.exitCode = 1;
    }
  }
}
