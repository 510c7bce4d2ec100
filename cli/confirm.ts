import { createInterface } from 'node:readline/promises';
import { printable } from '../locks/printable.ts';

/** Asks a person at a terminal. A script has nobody to ask, and meant what it said. */
export async function confirm(question: string): Promise<boolean> {
  if (!process.stdin.isTTY) return true;
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  try {
    const answer = await terminal.question(`${printable(question)} [y/N] `);
    return /^y(es)?$/i.test(answer.trim());
  } catch {
    return false;
  } finally {
    terminal.close();
  }
}
