import { type ChildProcess, spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';

export type Command = readonly string[];
export type Outcome = Readonly<{ code: number; stdout: string; stderr: string }>;
export type ExecOptions = Readonly<{
  input?: string;
  cwd?: string;
  /** Added to this process's environment. */
  env?: Readonly<Record<string, string>>;
  timeoutMs?: number;
  onStderr?: (text: string) => void;
}>;

const running = new Set<ChildProcess>();
let interruption = new AbortController();

/** Makes `work` and all it waits for fail now. Resolves when commands may be run again. */
export async function interrupt(work: Promise<unknown>): Promise<void> {
  interruption.abort(new Error('Interrupted.'));
  for (const child of running) child.kill();
  await work.catch(() => undefined);
  interruption = new AbortController();
}

/** Runs a command to its end. Only a failure to start it rejects. */
export async function attempt(command: Command, options: ExecOptions = {}): Promise<Outcome> {
  interruption.signal.throwIfAborted();
  const [program = '', ...args] = command;
  const child = spawn(program, args, {
    cwd: options.cwd,
    env: { ...process.env, ...options.env },
  });
  // The timer of spawn's own `timeout` outlives a program that could not be started.
  const timer = setTimeout(() => child.kill(), options.timeoutMs ?? 300_000);
  running.add(child);
  let stdout = '';
  let stderr = '';
  child.stdout.setEncoding('utf8').on('data', (text: string) => (stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    stderr += text;
    options.onStderr?.(text);
  });
  // A command may end without reading its input.
  child.stdin.on('error', () => undefined).end(options.input);
  return new Promise<Outcome>((resolve, reject) => {
    child.on('error', reject);
    child.on('close', (code, signal) => {
      resolve({ code: code ?? -1, stdout, stderr: signal ? `${stderr}(${signal})` : stderr });
    });
  }).finally(() => {
    clearTimeout(timer);
    running.delete(child);
  });
}

/** Gives a command's output, and rejects with its complaint if it fails. */
export async function exec(command: Command, options: ExecOptions = {}): Promise<string> {
  const { code, stdout, stderr } = await attempt(command, options);
  if (code === 0) return stdout;
  const complaint = (stderr || stdout).trim().slice(-4000);
  throw new Error(`${command.join(' ').slice(-300)} failed with status ${code}:\n${complaint}`);
}

export async function succeeds(command: Command, options: ExecOptions = {}): Promise<boolean> {
  const outcome = await attempt(command, options).catch(() => undefined);
  return outcome?.code === 0;
}

export function isInstalled(program: string): Promise<boolean> {
  return succeeds(['sh', '-c', 'command -v "$1"', 'sh', program]);
}

type Nothing = false | undefined | null;

/** Polls until `probe` gives something. A probe that throws counts as "not yet". */
export async function until<T>(
  what: string,
  probe: () => T | Nothing | Promise<T | Nothing>,
  timeoutMs = 120_000,
): Promise<T> {
  const deadlineMs = performance.now() + timeoutMs;
  let cause: unknown;
  while (performance.now() < deadlineMs) {
    interruption.signal.throwIfAborted();
    try {
      const result = await probe();
      if (result !== false && result !== undefined && result !== null) return result;
      cause = undefined;
    } catch (error) {
      cause = error;
    }
    await sleep(150);
  }
  const detail = cause instanceof Error ? ` Last error: ${cause.message}` : '';
  throw new Error(`Gave up after ${timeoutMs / 1000} s of waiting for ${what}.${detail}`);
}

/** Progress goes to stderr, so that the `export` lines on stdout can be given to `eval`. */
export function progress(message: string): void {
  console.error(message);
}
