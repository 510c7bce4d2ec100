import { type ChildProcess, spawn } from 'node:child_process';
import { join } from 'node:path';
import { attempt, type Command, type Outcome } from '../../cluster/exec.ts';
import { REPOSITORY } from '../../cluster/paths.ts';
import type { Space } from './space.ts';

const CLI = join(REPOSITORY, 'cli/main.ts');

const envOf = (space: Space): Record<string, string> => ({
  DISKLOCK_RUN_DIR: join(space.folder, 'host'),
});

/** Runs the CLI to its end, as a plain host that reaches the nodes' storage. */
export function disklock(space: Space, args: Command): Promise<Outcome> {
  return attempt([process.execPath, CLI, ...args], { env: envOf(space) });
}

/** Starts the CLI in the background. `said` gives what it has printed to stderr so far. */
export function startDisklock(
  space: Space,
  args: Command,
): Readonly<{ child: ChildProcess; said: () => string }> & Disposable {
  const child = spawn(process.execPath, [CLI, ...args], {
    env: { ...process.env, ...envOf(space) },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let said = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => (said += text));
  return { child, said: () => said, [Symbol.dispose]: () => child.kill() };
}
