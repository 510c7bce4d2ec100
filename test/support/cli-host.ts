import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { inject, type TestContext } from 'vitest';
import { scratchDirectory } from './scratch.ts';
import { signalDaemons } from './test-host.ts';

type Output = { stdout: string; stderr: string };
type Ending = Output & { status: number | null };
export type Started = Readonly<{
  child: ChildProcessWithoutNullStreams;
  output: Output;
  done: Promise<Ending>;
}>;

export type CliHost = Readonly<{
  home: string;
  data: string;
  runDirectory: string;
  start: (words: string[], env?: Record<string, string>) => Started;
  disklock: (...words: string[]) => Promise<Ending>;
  /** Holds until its input ends. */
  hold: (...words: string[]) => Promise<Started>;
  /** What a command prints with `--json`. */
  json: (...words: string[]) => Promise<Record<string, unknown>>;
  show: (...words: string[]) => Promise<Record<string, unknown>>;
}>;

/** The bundle is what users run, and it starts several times faster than the source. */
export function useBuiltCli(): string[] {
  return [process.execPath, join(inject('builtPackage'), 'dist/disklock.mjs')];
}

/** One host, with a data directory to lock. `cli` is the command that runs disklock. */
export function cliHost(
  context: TestContext,
  [program = '', ...leading]: readonly string[],
): CliHost {
  const home = scratchDirectory(context);
  const [data, runDirectory] = [join(home, 'data'), join(home, 'run')];
  fs.mkdirSync(data);
  const running = new Set<() => Promise<unknown>>();
  context.onTestFinished(async () => {
    await Promise.all([...running].map((stop) => stop()));
    signalDaemons(runDirectory, 'SIGKILL', 'keeper', 'watchdog');
  });
  const start: CliHost['start'] = (words, env = {}) => {
    const child = spawn(program, [...leading, ...words], {
      cwd: home,
      env: { ...process.env, DISKLOCK_RUN_DIR: runDirectory, ...env },
    });
    const output = { stdout: '', stderr: '' };
    child.stdout.on('data', (chunk) => (output.stdout += chunk));
    child.stderr.on('data', (chunk) => (output.stderr += chunk));
    const done = new Promise<Ending>((resolve) => {
      child.once('close', (status) => resolve({ status, ...output }));
    });
    running.add(() => (child.stdin.end(), child.kill(), done));
    return { child, output, done };
  };
  const disklock: CliHost['disklock'] = (...words) => start(words).done;
  const hold: CliHost['hold'] = async (...words) => {
    const holder = start(['run', ...words, '--', 'sh', '-c', 'echo held; exec cat']);
    await context.expect.poll(() => holder.output).toMatchObject({ stdout: 'held\n' });
    return holder;
  };
  const json: CliHost['json'] = async (...words) => {
    const { stdout, stderr } = await disklock(...words, '--json');
    if (!stdout) throw new Error(stderr);
    return JSON.parse(stdout);
  };
  return {
    home,
    data,
    runDirectory,
    start,
    disklock,
    hold,
    json,
    show: (...words) => json('show', ...words),
  };
}
