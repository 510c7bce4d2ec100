import type { Machine } from './lab/machine.ts';
import { type Job, until } from './lab/shell.ts';

/** The files that lab/writer.c stamps with the first letter of its name. */
export const STAMPED_FILES = ['buffered', 'fsync', 'mmap', 'direct', 'bulk'] as const;

/** A lab/writer.c on a host, with whatever wraps it, as seen through their output. */
export class Writer {
  readonly name: string;
  readonly host: Machine;
  readonly job: Job;

  constructor(name: string, host: Machine, job: Job) {
    this.name = name;
    this.host = host;
    this.job = job;
  }

  get hasStarted(): boolean {
    return this.#group !== undefined;
  }

  /** On the test's clock. Infinite until it happens. */
  get startedAtMs(): number {
    return this.#timesOf('group ')[0] ?? Number.POSITIVE_INFINITY;
  }

  get lastAliveAtMs(): number {
    return this.#timesOf('alive ').at(-1) ?? this.startedAtMs;
  }

  /** Everything but the signs of life. */
  get messages(): string {
    return this.job.lines.flatMap(({ text }) => (text.startsWith('alive ') ? [] : text)).join('\n');
  }

  /** Every file has its stamp, and the log its first line. */
  async ready(): Promise<void> {
    await this.#until('is writing', () => this.#timesOf('ready ').length > STAMPED_FILES.length);
  }

  async says(pattern: RegExp): Promise<void> {
    await this.#until(`says ${pattern}`, () => pattern.test(this.messages));
  }

  /** Resolves at its next sign of life. */
  isAlive(): Promise<void> {
    return this.outlives(performance.now());
  }

  async outlives(timeMs: number): Promise<void> {
    await this.#until('shows life', () => this.hasStarted && this.lastAliveAtMs > timeMs);
  }

  async exitStatus(timeoutMs?: number): Promise<number | string> {
    await until(`${this.name} has ended`, () => this.job.status() !== 'running', timeoutMs);
    return this.job.status();
  }

  /** Has it write `bulk` without syncing. */
  async dirty(): Promise<void> {
    await this.host.run(`kill -USR1 -${this.#group}`);
  }

  /** Kills the writer itself, so that a lock around it is released in good order. */
  async stop(): Promise<void> {
    if (this.hasStarted) await this.host.run(`kill -KILL -${this.#group} || true`);
  }

  get #group(): string | undefined {
    return /^group (\d+)$/m.exec(this.messages)?.[1];
  }

  #timesOf(prefix: string): number[] {
    return this.job.lines.filter(({ text }) => text.startsWith(prefix)).map(({ atMs }) => atMs);
  }

  async #until(what: string, holds: () => boolean): Promise<void> {
    await until(`${this.name} ${what}`, () => holds() || this.job.status() !== 'running');
    if (!holds()) throw new Error(`${this.name} ended before it ${what}:\n${this.messages}`);
  }
}
