import { execFile, spawnSync } from 'node:child_process';
import { copyFile, mkdtempDisposable } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

export const missingTools = ['spin', 'gcc'].filter((tool) => spawnSync(tool, ['-V']).error);

/** Spin writes a verifier in C, which prints what it found. */
export async function verifyModel(model: string, ...defines: string[]): Promise<string> {
  await using directory = await mkdtempDisposable(join(tmpdir(), 'disklock-spin-'));
  const run = (command: string, args: string[]): Promise<{ stdout: string }> =>
    promisify(execFile)(command, args, { cwd: directory.path });
  await copyFile(join(import.meta.dirname, model), join(directory.path, model));
  await run('spin', [...defines.map((name) => `-D${name}`), '-a', model]);
  await run('gcc', ['-w', '-DSAFETY', '-o', 'pan', 'pan.c']);
  return (await run('./pan', ['-w20'])).stdout;
}
