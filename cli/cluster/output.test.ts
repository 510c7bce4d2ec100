import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { asKubectlReads } from './command.ts';
import { ageOf, formatAs, table } from './output.ts';

const UNSAFE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/u;
const nasty = fc
  .array(
    fc.constantFrom(
      ...Array.from('\x1b\x07\n\r\t\0\x7f\x85\x9b\u2028\u202e\u2066\ufeff\u{e0041}a: "\\#é'),
      '\ud800',
    ),
  )
  .map((it) => it.join(''));

test('no text makes a line or an escape of its own, and JSON and YAML give it back whole', () => {
  fc.assert(
    fc.property(nasty, (text) => {
      const value = { [`k${text}`]: [text] };
      const lines = [text, ...table([[text, { text, tone: 'bad' }]])];
      const [plain, json, yaml] = ['text', 'json', 'yaml'].map((it) => formatAs(it, value, lines));
      expect(plain.split('\n')).toHaveLength(3);
      expect((plain + json + yaml).replaceAll('\n', '')).not.toMatch(UNSAFE);
      expect([JSON.parse(json), parse(yaml)]).toEqual([value, value]);
    }),
    { numRuns: 300 },
  );
});

test('YAML quotes what Kubernetes would read as true or false', () => {
  expect(formatAs('yaml', { a: 'no', b: 'True' }, [])).toBe('a: "no"\nb: "True"\n');
});

test.each([
  ['2026-01-01T00:00:00Z', 119, '119s'],
  ['2026-01-01T00:00:00Z', 7199, '119m'],
  ['2026-01-01T00:00:00Z', 200_000, '2d'],
  ['2026-01-01T00:00:00Z', -5, '0s'],
  [undefined, 0, ''],
])('the age of %s after %d s is "%s"', (time, seconds, want) => {
  expect(ageOf(time, Date.UTC(2026, 0) + seconds * 1000)).toBe(want);
});

test.each([
  ['-n shop --context=a status -A', 'status -n shop --context=a -A'],
  ['why -o=json -n=shop db', 'why -o json -n shop db'],
  ['resource set-value -- -n=1', 'resource set-value -- -n=1'],
  ['--version', '--version'],
])('"%s" is read as "%s"', (typed, want) => {
  expect(asKubectlReads(typed.split(' ')).join(' ')).toBe(want);
});
