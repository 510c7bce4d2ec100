import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseLocks, parsePodRequest } from './annotations.ts';
import { InputError } from './input-error.ts';

test.each([
  'base:readonly,cache:shared,data',
  'data, cache:shared, base:readonly',
  '  data ,cache : Shared,, base:RO, ',
  'data\r\ncache:shared\r\nbase:read-only\r\n',
  '- data\n- cache: shared\n- base: ro\n',
  'data cache:shared base:ro',
  '\ufeffData;\u00a0cache:SHARED;\tbase:ReadOnly',
  'data, data:exclusive, cache:shared, base:ro, base:readonly',
])('%j means the same as the clean form', (text) => {
  expect(parseLocks(text)).toEqual([
    { name: 'base', mode: 'readonly' },
    { name: 'cache', mode: 'shared' },
    { name: 'data', mode: 'exclusive' },
  ]);
});

const names = (count) => Array.from({ length: count }, (_, index) => `l${index}`).join();

test.each([
  ['two modes', 'data, data:shared', /"data" as both exclusive and shared\. Keep one/],
  ['an unknown mode', 'data:rw', /unknown mode "rw"\. Use exclusive/],
  ['an empty mode', 'data:\nshared', /unknown mode ""/],
  ['two colons', 'data:shared:ro', /unknown mode "shared:ro"/],
  ['a mode from a prototype', 'data:constructor', /unknown mode/],
  ['a mode after a space', 'data shared', /could be a mode or a lock\. Put a colon/],
  ['nothing', ' ,\n', /names no lock\. Name a DiskLock/],
  ['another namespace', 'prod/data', /not a DiskLock's name.*own namespace/],
  ['a path', '..', /not a DiskLock's name/],
  ['a long name', 'a'.repeat(254), /not a DiskLock's name/],
  ['too many locks', names(33), /33 locks\. The limit is 32/],
  ['too much text', 'a,'.repeat(100_000), /200000 characters long\. The limit is/],
])('refuses %s', (_, text, message) => {
  expect(() => parseLocks(text)).toThrow(message);
});

test('takes as many locks as the limit says', () => {
  expect(parseLocks(names(32))).toHaveLength(32);
});

test('any text gives locks, or a refusal that is safe to print', () => {
  const property = fc.property(fc.string({ unit: 'binary' }), (text) => {
    try {
      parseLocks(`${text}\u001b[2J`);
    } catch (error) {
      expect(error).toBeInstanceOf(InputError);
      expect(error.message).not.toMatch(/[\p{Cc}\p{Cf}]/u);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a request has its timeout, and a bad one is named', () => {
  const ask = (timeout) =>
    parsePodRequest({ 'disklock.io/locks': 'a', 'disklock.io/timeout': timeout });
  expect(ask('1m30s').timeoutMs).toBe(90_000);
  expect(() => ask('30')).toThrow(/disklock\.io\/timeout.*no unit/);
  expect(parsePodRequest({ other: 'a' })).toBeUndefined();
});
