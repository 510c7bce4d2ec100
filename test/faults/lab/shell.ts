import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';

/** Runs a `sh -e` script somewhere and gives its output. Rejects when the script fails. */
export type Run = (script: string) => Promise<string>;

/** `atMs` is when the line arrived, on the test's `performance.now()`: one clock for all hosts. */
export type Line = Readonly<{ text: string; atMs: number }>;

export interface Job {
  /** Standard output and standard error, so far. */
  readonly lines: readonly Line[];
  /** The exit status; `disconnected` when the machine went away first. */
  readonly status: () => number | 'running' | 'disconnected';
  readonly ended: Promise<void>;
  output(): string;
  disconnect(): void;
}

const EXIT_MARK = '::exit ';

/** What a machine runs for each connection. The mark is needed as daemons may keep the socket. */
export const SHELL_SERVICE = `read -r script
(set -e; eval "$(printf %b "$script")") </dev/null
echo "${EXIT_MARK}$?"
`;

export function quote(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

/** Starts a script on the machine whose shell service answers at `socketPath`. */
export function startJob(socketPath: string, script: string): Job {
  const lines: Line[] = [];
  const { promise: ended, resolve } = Promise.withResolvers<void>();
  let status: ReturnType<Job['status']> = 'running';
  const end = (how: number | 'disconnected'): void => {
    if (status === 'running') status = how;
    resolve();
  };

  const socket = connect(socketPath).on('close', () => end('disconnected'));
  socket.write(`${script.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')}\n`);
  createInterface({ input: socket })
    .on('error', () => end('disconnected'))
    .on('line', (line) => {
      const [text = '', exit] = line.split(EXIT_MARK);
      if (text !== '') lines.push({ text, atMs: performance.now() });
      if (exit !== undefined) end(Number(exit));
    });

  return {
    lines,
    ended,
    status: () => status,
    output: () => lines.map((line) => line.text).join('\n'),
    disconnect: () => socket.destroy(),
  };
}

/** Polls until `probe` gives something truthy. A rejection counts as "not yet". */
export async function until<T>(
  what: string,
  probe: () => T | Promise<T>,
  timeoutMs = 120_000,
): Promise<NonNullable<T>> {
  const deadlineMs = performance.now() + timeoutMs;
  let cause: unknown;
  while (performance.now() < deadlineMs) {
    try {
      const value = await probe();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    await sleep(200);
  }
  throw new Error(`Gave up after ${timeoutMs / 1000} s of waiting until ${what}.`, { cause });
}
