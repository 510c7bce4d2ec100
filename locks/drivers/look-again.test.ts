import { expect, test } from 'vitest';
import { lookAgainAfterMs, type Rival } from './takeover.ts';

const steady = { silentMs: 1_000, failoverAfterMs: 30_000, broken: false, neverStarted: false };

test.each([
  { rule: 'a holder that renews', rivals: [{}], want: 2_000 },
  { rule: 'one with a long failover', rivals: [{ failoverAfterMs: 3_600_000 }], want: 2_000 },
  { rule: 'one with a short failover', rivals: [{ failoverAfterMs: 6_000 }], want: 500 },
  { rule: 'one that missed a renewal', rivals: [{}, { silentMs: 6_000 }], want: 500 },
  { rule: 'a claim', rivals: [{ neverStarted: true }], want: 500 },
  { rule: 'an offer', rivals: [{ isOffered: true }], want: 500 },
  { rule: 'a broken grant', rivals: [{ broken: true }], want: 500 },
  { rule: 'nobody', rivals: [], want: 500 },
])('a waiter behind $rule reads the record every $want ms', ({ rivals, want }) => {
  expect(lookAgainAfterMs(rivals.map((it) => ({ ...steady, ...it }) as Rival))).toBe(want);
});
