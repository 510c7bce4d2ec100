import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import type { Bench } from '../bench.ts';

/** Sends a line to a peer's program, which answers with a line of numbers. */
export type Ask = (line?: string) => Promise<number[]>;

export function dialogue(name: string, input: Readable, output: Writable): Ask {
  const lines = createInterface({ input })[Symbol.asyncIterator]();
  // A program that has ended shows in the lack of an answer.
  output.on('error', () => {});
  return async (line = '') => {
    output.write(`${line}\n`);
    const answer = await lines.next();
    const numbers = answer.done ? [NaN] : answer.value.split(' ').map(Number);
    if (numbers.every(Number.isFinite)) return numbers;
    throw new Error(`${name} failed: ${answer.value ?? 'it ended'}`);
  };
}

/** Starts `peers/NAME.c`. */
export async function startProgram(bench: Bench, name: string, ...words: string[]): Promise<Ask> {
  const program = await bench.run.programs.compile(name);
  const child = spawn(program, words, { stdio: ['pipe', 'pipe', 'inherit'] });
  bench.defer(() => void child.kill());
  return dialogue(name, child.stdout, child.stdin);
}
