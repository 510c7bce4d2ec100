import { openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../../test/support/scratch.ts';
import { LinuxFile } from './file.ts';

const BYTES = 2 ** 18;

test('recycled memory serves one read at a time, and shows nothing of its past', async (context) => {
  const directory = scratchDirectory(context);
  const open = (name: string, bytes: number) => {
    writeFileSync(join(directory, name), Buffer.alloc(bytes, name));
    const file = new LinuxFile(openSync(join(directory, name), 'r'), 'device', name);
    context.onTestFinished(() => file.close());
    return file;
  };
  const [a, b, short] = [open('a', BYTES), open('b', BYTES), open('c', 3)];
  const first = await a.read(0, BYTES);
  a.recycle(first);
  const [ofB, ofA] = await Promise.all([b.read(0, BYTES), a.read(0, BYTES)]);
  expect(ofB.buffer === first.buffer).toBe(true);
  expect([new Set(ofA), new Set(ofB)]).toEqual([new Set([97]), new Set([98])]);
  b.recycle(ofB);
  expect(Buffer.from(await short.read(0, BYTES)).toString()).toBe('ccc');
});
