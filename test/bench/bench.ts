import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { TestContext } from 'vitest';
import { UnavailableError } from '../cluster/packages.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { Programs } from './programs.ts';
import type { Row } from './rows.ts';

export type Length = 'short' | 'normal' | 'long';

/** What all figures of one run share. */
export type Run = Readonly<{
  length: Length;
  /** Replaces the length of the figures that run for a time. */
  seconds: number | undefined;
  /** Replaces the rounds of the figures that start pods. */
  rounds: number | undefined;
  programs: Programs;
  cluster(): Promise<Cluster>;
}>;

export type Figure = Readonly<{
  name: string;
  group: 'host' | 'node' | 'cluster';
  /** Throws an UnavailableError if this machine lacks something. */
  measure(bench: Bench): Promise<Row[]>;
}>;

/** One figure's surroundings. What it starts ends with it, last first. */
export class Bench extends AsyncDisposableStack {
  readonly run: Run;

  constructor(run: Run) {
    super();
    this.run = run;
  }

  /** `long` is `normal` unless it is given. */
  pick<T>(sizes: Readonly<{ short: T; normal: T; long?: T }>): T {
    return sizes[this.run.length] ?? sizes.normal;
  }

  seconds(sizes: Readonly<Record<Length, number>>): number {
    return this.run.seconds ?? this.pick(sizes);
  }

  /** On the storage that is measured. */
  directory(): string {
    return this.#scratch(process.env.TMPDIR ?? '/var/tmp');
  }

  /** In memory, as a node's /run is. */
  memoryDirectory(): string {
    return this.#scratch('/dev/shm');
  }

  /** The two calls that the tests' supports make on their context. */
  get context(): TestContext {
    const skip = (condition: boolean, reason: string): void => {
      if (condition) throw new UnavailableError(reason);
    };
    const onTestFinished = (cleanUp: () => Promise<void> | void): void => this.defer(cleanUp);
    return { skip, onTestFinished } as unknown as TestContext;
  }

  #scratch(parent: string): string {
    const path = realpathSync(mkdtempSync(join(parent, 'disklock-bench-')));
    this.defer(() => rmSync(path, { recursive: true, force: true, maxRetries: 3 }));
    return path;
  }
}
