import { spawn } from 'node:child_process';
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { constants, setPriority } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Caller } from '../ipc/caller.ts';
import { LockError } from '../lock-error.ts';
import { programPath } from '../programs.ts';
import type { Daemon, RunDirectory } from '../run-directory.ts';
import { messageOf } from '../system-error.ts';

const START_TIMEOUT_MS = 60_000;
const CONNECT_INTERVAL_MS = 10;
const STARTS_MAX = 5;

/** Each call on a hung mount keeps a thread. This is enough for every volume of a full node. */
const THREADS = process.env.DISKLOCK_THREADS ?? '256';

/**
 * Left to itself, V8 grows the young heap of a busy daemon to 100 MB and more, all of it garbage.
 * Its helper threads keep 4 MB more, and save no time on a heap this small.
 */
const NODE_FLAGS = ['--max-semi-space-size=1', '--optimize-for-size', '--single-threaded'];

export type Launch = Readonly<{
  directory: RunDirectory;
  daemon: Daemon;
  version: string;
  /** Runs before the daemon does anything, to move it out of the caller's cgroup. */
  place(pid: number): void;
  signal: AbortSignal;
}>;

type Started = { outcome: 'running' | 'yielded' } | { outcome: 'failed'; cause: string };

/** A daemon that is starved or killed costs its owners their lives. Few may grant this, though. */
function favour(pid: number): void {
  try {
    setPriority(pid, constants.priority.PRIORITY_HIGH);
  } catch {
    // It keeps the caller's priority.
  }
  try {
    writeFileSync(`/proc/${pid}/oom_score_adj`, '-1000');
  } catch {
    // It keeps the caller's score.
  }
}

function start({ directory, daemon, version, place }: Launch): { current: Started } {
  const log = openSync(directory.file(`${daemon}.log`), 'a', 0o600);
  const child = spawn(
    process.execPath,
    [...NODE_FLAGS, programPath(daemon), directory.path, version],
    {
      cwd: '/',
      detached: true,
      stdio: ['pipe', 'ignore', log],
      env: { UV_THREADPOOL_SIZE: THREADS, NODE_COMPILE_CACHE: process.env.NODE_COMPILE_CACHE },
    },
  );
  closeSync(log);
  child.unref();
  const state: { current: Started } = { current: { outcome: 'running' } };
  child.once('error', (error) => (state.current = { outcome: 'failed', cause: error.message }));
  child.once('exit', (code, signal) => {
    const cause = `it ended with ${signal ?? `status ${code}`}`;
    state.current = code === 0 ? { outcome: 'yielded' } : { outcome: 'failed', cause };
  });
  child.stdin?.on('error', () => {});
  try {
    if (child.pid !== undefined) {
      favour(child.pid);
      place(child.pid);
    }
    child.stdin?.end('go');
  } catch (error) {
    child.stdin?.destroy();
    throw unavailable(directory, daemon, messageOf(error));
  }
  return state;
}

function unavailable(directory: RunDirectory, daemon: Daemon, cause: string): LockError {
  return new LockError('KeeperUnavailable', {
    problem: `Cannot start the ${daemon}: ${cause}.`,
    remedy: `See ${directory.file(`${daemon}.log`)}.`,
  });
}

/** Connects to a daemon, starting it if none listens. Of several that start, all but one yield. */
export async function reach<Request extends { op: string }>(
  launch: Launch,
): Promise<Caller<Request>> {
  const { directory, daemon, signal } = launch;
  const deadline = performance.now() + START_TIMEOUT_MS;
  let started: { current: Started } | undefined;
  let failures = 0;
  while (performance.now() < deadline) {
    signal.throwIfAborted();
    const caller = await Caller.connect<Request>(directory.socket(daemon));
    if (caller) return caller;
    signal.throwIfAborted();
    const last = started?.current;
    if (last?.outcome === 'failed' && ++failures === STARTS_MAX) {
      throw unavailable(directory, daemon, last.cause);
    }
    if (last?.outcome !== 'running') started = start(launch);
    await sleep(CONNECT_INTERVAL_MS);
  }
  throw unavailable(directory, daemon, 'it does not answer');
}
