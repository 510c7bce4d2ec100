import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type TestContext, test } from 'vitest';
import { scratchDirectory } from '../../test/support/scratch.ts';
import type { LockspaceFlags } from './lockspace-options.ts';
import { placesOf } from './place.ts';

/** `@` stands for a directory that has the directories a and b, and the files ids and a:b. */
function places(context: TestContext, flags: LockspaceFlags, ...paths: string[]) {
  const home = scratchDirectory(context);
  for (const name of ['a', 'b']) mkdirSync(join(home, name));
  for (const name of ['ids', 'a:b', 'a/far']) writeFileSync(join(home, name), '');
  const there = <T>(value: T): T => JSON.parse(JSON.stringify(value).replaceAll('@', home));
  return placesOf(there(paths), there(flags));
}

test.for<[LockspaceFlags, string]>([
  [{ lockspace: undefined }, 'Add --lockspace'],
  [{ lockspace: ['@/a', '@/b'] }, '1, 3 or 5'],
  [{ lockspace: ['@/a', '@/./a/', '@/b'] }, 'are the same'],
  [{ key: '' }, 'empty'],
  [{ keyFrom: 'WWID' }, 'Give one'],
  [{ key: undefined, keyFrom: 'serial' }, 'WWID, LVMUUID'],
  [{ hostIds: '9-2001' }, '1-2000'],
  [{ offset: '1M' }, 'no offsets'],
  [{ lockspace: ['@/ids'], offset: '4096' }, 'multiple of 1 MiB'],
  [{ lockspace: ['@/ids'], offset: '-1M' }, 'multiple of 1 MiB'],
  [{ lockspace: ['@/ids'], resource: '@/a/far:0' }, 'same directory'],
])('%j is refused', async ([flags, remedy], context) => {
  const attempt = places(context, { lockspace: ['@/a'], key: 'k', ...flags });
  await context.expect(attempt).rejects.toThrow(remedy);
});

test('offsets are read as people type them', async (context) => {
  const flags = { lockspace: ['@/ids'], key: 'k', offset: ' 2 MiB', resource: '@/a:b:1g' };
  const lockspace = { offset: 2 ** 21, resource: { file: 'a:b', offset: 2 ** 30 } };
  context.expect(await places(context, flags)).toMatchObject([{ lockspace }]);
});

test('a path whose device has no such name gets no lock by guesswork', async (context) => {
  const attempt = places(context, { lockspace: ['@/a'], keyFrom: 'lvmuuid' }, '/proc');
  await context.expect(attempt).rejects.toMatchObject({ reason: 'DeviceUnnamed' });
});
