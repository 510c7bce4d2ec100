import { expect, test } from 'vitest';
import { jsonLine } from './printable.ts';

test('a JSON line has one line end, by any reader, and loses nothing', () => {
  const value = { name: 'a\u2028b\u2029c\nd\r' };
  expect(jsonLine(value).match(/[\u2028\u2029\n\r]/g)).toEqual(['\n']);
  expect(JSON.parse(jsonLine(value))).toEqual(value);
});
