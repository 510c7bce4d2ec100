import { constants } from 'node:os';
import { interrupt, progress } from './exec.ts';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * Runs a program's `work`, and sets its exit status. If that fails or a signal comes, `undo` runs
 * once the work has stopped. Further signals are ignored, so that nothing is left half removed.
 */
export async function runInterruptibly(
  work: () => Promise<void>,
  undo: () => Promise<void>,
): Promise<void> {
  const signalled = new Promise<(typeof SIGNALS)[number]>((resolve) => {
    for (const signal of SIGNALS) process.on(signal, () => resolve(signal));
  });
  // The terminal or pipe may be gone, and that must not end the cleaning.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  const working = work();
  try {
    const signal = await Promise.race([working, signalled]);
    if (signal === undefined) return;
    process.exitCode = 128 + constants.signals[signal];
    progress('\nInterrupted. Cleaning up...');
    await interrupt(working);
  } catch (error) {
    process.exitCode = 1;
    progress(error instanceof Error ? error.message : String(error));
  }
  await undo();
}
