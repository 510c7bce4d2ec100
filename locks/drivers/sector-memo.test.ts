import { expect, test, vi } from 'vitest';
import { SectorMemo } from './sector-memo.ts';

test('decodes again only if the bytes or the index differ, also in a buffer that is reused', () => {
  const memo = new SectorMemo<number>();
  const bytes = Buffer.alloc(512);
  const decode = vi.fn(() => bytes[511]!);
  expect([memo.at(0, bytes, decode), memo.at(0, bytes, decode)]).toEqual([0, 0]);
  expect(decode).toHaveBeenCalledTimes(1);
  bytes[511] = 7;
  expect([memo.at(0, bytes, decode), memo.at(1, bytes, decode)]).toEqual([7, 7]);
  expect(decode).toHaveBeenCalledTimes(3);
});

test('a damaged sector fails each time', () => {
  const memo = new SectorMemo<string>();
  const damaged = () => memo.at(0, Buffer.from('bad'), () => JSON.parse('bad'));
  memo.at(0, Buffer.from('good'), () => 'good');
  expect(damaged).toThrow(SyntaxError);
  expect(damaged).toThrow(SyntaxError);
});
