import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../../cluster/exec.ts';
import { checkLog, findProblems, type Turn, type Verdict } from '../../support/overlap.ts';

/** The storage behind a claim, and the log that writers keep on it. */
export class Disk {
  /** Where the nodes have it. */
  readonly path: string;
  /** Where the test reads it: the same, but for a network volume. */
  readonly folder: string;

  constructor(path: string, folder = path) {
    this.path = path;
    this.folder = folder;
  }

  verdict(): Verdict {
    return checkLog(this.#log());
  }

  /** Empty if no writers overlapped and no line was lost. */
  problems(): string[] {
    return findProblems(this.#log());
  }

  /** In the order in which they began. */
  writers(): string[] {
    return this.verdict().turns.map((turn) => turn.writer);
  }

  turnOf(writer: string): Readonly<Turn> | undefined {
    return this.verdict().turns.find((turn) => turn.writer === writer);
  }

  /** Waits until `writer` adds this many more lines, of which it writes ten a second. */
  async writes(writer: string, lines = 3): Promise<void> {
    const count = (): number => this.turnOf(writer)?.lineCount ?? 0;
    const goal = count() + lines;
    await until(`${writer} to write ${lines} lines`, () => count() >= goal, 90_000 + lines * 200);
  }

  /** Waits for the writer at this position, counted from 0, and gives its name. */
  writerAt(position: number): Promise<string> {
    return until(`writer number ${position + 1}`, () => this.writers()[position]);
  }

  #log(): string {
    const path = join(this.folder, 'log');
    return existsSync(path) ? readFileSync(path, 'utf8') : '';
  }
}
