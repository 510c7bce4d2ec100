import { execFile, spawnSync } from 'node:child_process';
import { copyFile, mkdtempDisposable } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeEach, expect, test } from 'vitest';

const missing = ['spin', 'gcc'].filter((tool) => spawnSync(tool, ['-V']).error);

/** Spin writes a verifier in C, which prints what it found. */
async function verify(...defines: string[]) {
  await using directory = await mkdtempDisposable(join(tmpdir(), 'disklock-spin-'));
  const run = (command: string, args: string[]) =>
    promisify(execFile)(command, args, { cwd: directory.path });
  await copyFile(join(import.meta.dirname, 'takeover.pml'), join(directory.path, 'takeover.pml'));
  await run('spin', [...defines.map((name) => `-D${name}`), '-a', 'takeover.pml']);
  await run('gcc', ['-w', '-DSAFETY', '-o', 'pan', 'pan.c']);
  return (await run('./pan', ['-w20'])).stdout;
}

beforeEach(({ skip }) => skip(missing.length > 0, `install ${missing.join(' and ')}`));

test('no order of steps lets two owners run, or a token go back', async () => {
  const report = await verify();
  expect(report).toContain('errors: 0');
  expect(report).not.toMatch(/Search not completed|max search depth too small/);
  // A step that no run reaches was not checked. The processes loop, so they never end.
  expect(
    report.match(/takeover\.pml:\d+, state .*/g)?.filter((it) => !it.includes('-end-')),
  ).toEqual([]);
});

test.each([
  ['NO_DOOR', 'the door is not checked again after the claim'],
  ['NO_SILENCE', 'a free kernel lock is enough to take over'],
  ['NO_RECHECK', 'a late renewal does not look for a successor'],
])('%s is caught: %s', async (variant) => {
  expect(await verify(variant)).toContain('assertion violated');
});
