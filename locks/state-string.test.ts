import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeState, encodeState, STATE_LENGTH_MAX } from './state-string.ts';
import { RESOURCES_PER_OWNER_MAX } from './keeper/protocol.ts';

const DATA = { mode: 'exclusive', token: 7, grantId: 'f00d', version: 9 } as const;
const CACHE = { mode: 'shared', token: 2, grantId: 'beef' } as const;
/** Applications store these, so every later release must read this one. */
const FORMAT_1 =
  'disklock1.eyIzYTZlYjA3OTBmMzkiOnsibW9kZSI6ImV4Y2x1c2l2ZSIsInRva2VuIjo3LCJncmFudElkIjoiZjAwZCIsInZlcnNpb24iOjl9LCI1ZTFlY2VlMDZhN2YiOnsibW9kZSI6InNoYXJlZCIsInRva2VuIjoyLCJncmFudElkIjoiYmVlZiJ9fQ.95f6178e';

function reasonFor(text: string): string {
  try {
    decodeState(text);
    return 'accepted';
  } catch (error) {
    return (error as { reason: string }).reason;
  }
}

function withChecksum(json: string): string {
  const body = Buffer.from(json).toString('base64url');
  return `disklock1.${body}.${crc32(body).toString(16).padStart(8, '0')}`;
}

test.each([FORMAT_1, ` ${FORMAT_1} `, `${FORMAT_1}\r\n`, `\t${FORMAT_1}\n`])(
  'a stored state of format 1 is read as typed: %#',
  (text) => {
    const markOf = decodeState(text);
    expect(['data', 'cache', 'other'].map(markOf)).toEqual([DATA, CACHE, undefined]);
  },
);

test('the same grants give the same string, in any order', () => {
  const marks = Object.entries({ data: DATA, cache: CACHE });
  expect([encodeState(marks), encodeState(marks.toReversed())]).toEqual([FORMAT_1, FORMAT_1]);
});

test('any names come back, from a string that needs no quoting', () => {
  const names = fc.uniqueArray(fc.oneof(fc.string({ unit: 'binary' }), fc.constant('__proto__')));
  const comesBack = (all: string[]): void => {
    const text = encodeState(all.map((name, token) => [name, { ...DATA, token }]));
    expect(text).toMatch(/^[\w.-]+$/);
    expect(all.map((name) => decodeState(text)(name)?.token)).toEqual([...all.keys()]);
  };
  fc.assert(fc.property(names, comesBack), { seed: 1 });
});

test('the greatest state is within the limit', () => {
  const most = Number.MAX_SAFE_INTEGER;
  const mark = { ...DATA, token: most, version: most, grantId: 'x'.repeat(64) };
  const marks = Array.from(
    { length: RESOURCES_PER_OWNER_MAX },
    (_, it) => [`${it}`, mark] as const,
  );
  expect(reasonFor(encodeState(marks))).toBe('accepted');
});

test('every cut, and every changed character, is refused', () => {
  const cuts = Array.from(FORMAT_1, (_, at) => FORMAT_1.slice(0, at));
  const changes = Array.from(
    FORMAT_1,
    (old, at) => cuts[at] + (old === 'a' ? 'b' : 'a') + FORMAT_1.slice(at + 1),
  );
  expect(new Set([...cuts, ...changes].map(reasonFor))).toEqual(new Set(['StateGarbled']));
});

test.each([
  ["sanlock's own", 'LS:R1:/f.img:1048576:3', 'StateGarbled'],
  ["a release's whole answer", JSON.stringify({ state: FORMAT_1 }), 'StateGarbled'],
  ['two states', FORMAT_1 + FORMAT_1, 'StateGarbled'],
  ['one that is too long', FORMAT_1 + ' '.repeat(STATE_LENGTH_MAX), 'StateGarbled'],
  ['a sound checksum over nonsense', withChecksum('{"0123456789ab":{"token":-1}}'), 'StateGarbled'],
  ['a sound checksum over no JSON', withChecksum('{'), 'StateGarbled'],
  ['format 0', FORMAT_1.replace('1', '0'), 'StateGarbled'],
  ['a later format', 'disklock2.whatever it may be', 'StateTooNew'],
])('%s is refused', (_, text, reason) => {
  expect(reasonFor(text)).toBe(reason);
});
