import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseDurationMs } from './duration.ts';

test.each([
  ['90s', 90_000],
  ['1m30s', 90_000],
  ['1.5m', 90_000],
  [' 1M 30 S\r\n', 90_000],
  ['\ufeff90s', 90_000],
  ['250ms', 250],
  ['.5s', 500],
  ['1h', 3_600_000],
  ['0', 0],
  ['576h', 2_073_600_000],
])('reads %j', (text, ms) => {
  expect(parseDurationMs(text)).toBe(ms);
});

test.each([
  ['30', /no unit\. Write 30s for seconds or 30m for minutes/],
  ['1,5s', /comma.*1\.5s/],
  ['-5s', /negative/],
  ['577h', /too long.*576h/],
  ...['', '1d', '1mo', '1m30', '1 5s', '1.2.3s', '1e3s', 's', '5sec', `${'1'.repeat(1e6)}s`].map(
    (text) => [text, /not a duration\. Write a number and a unit/],
  ),
])('refuses case %#', (text, message) => {
  expect(() => parseDurationMs(text)).toThrow(message);
});

test('terms add up', () => {
  const terms = fc.tuple(fc.nat(500), fc.nat(59), fc.nat(59), fc.nat(999));
  const property = fc.property(terms, ([h, m, s, ms]) => {
    expect(parseDurationMs(`${h}h${m}m${s}s${ms}ms`)).toBe(((h * 60 + m) * 60 + s) * 1000 + ms);
  });
  fc.assert(property, { seed: 1 });
});
