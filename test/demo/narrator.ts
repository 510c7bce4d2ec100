import { styleText } from 'node:util';
import type { Disk } from '../e2e/support/disk.ts';

export function heading(text: string): void {
  console.log(`\n${styleText(['bold', 'underline'], text)}`);
}

export function say(text: string): void {
  console.log(`\n${styleText('bold', text)}`);
}

/** Shows a command as a person would type it, and what it printed. */
export function show(command: string, output = ''): void {
  console.log(styleText('cyan', `  $ ${command}`));
  if (output.trim()) console.log(output.trimEnd().replace(/^/gm, '  '));
}

/** Sums up the log, and fails the demonstration if it is not sound. */
export function judge(disk: Disk): void {
  say('The log that both appended to:');
  for (const { writer, firstLine, lastLine, token } of disk.verdict().turns) {
    console.log(`  lines ${firstLine} to ${lastLine}: ${writer}, with token ${token}`);
  }
  const problems = disk.problems();
  if (problems.length > 0) throw new Error(`The lock failed:\n${problems.join('\n')}`);
  console.log(styleText('green', '  No overlap.'));
}
