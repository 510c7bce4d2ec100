import fc from 'fast-check';
import { expect, test } from 'vitest';
import { dueAtMs, FAILOVER_AFTER_MAX_MS, FAILOVER_AFTER_MIN_MS, renewAtMs } from './timing.ts';

test('a renewal is never planned late, nor more than a quarter of its interval early', () => {
  const proofs = fc.record({
    provenAtMs: fc.double({ min: 0, max: 1e11, noNaN: true }),
    failoverAfterMs: fc.integer({ min: FAILOVER_AFTER_MIN_MS, max: FAILOVER_AFTER_MAX_MS }),
  });
  const holds = fc.property(proofs, (proof) => {
    const earlyMs = dueAtMs('renew', proof) - renewAtMs(proof);
    expect(earlyMs).toBeGreaterThanOrEqual(0);
    expect(earlyMs).toBeLessThanOrEqual(proof.failoverAfterMs / 40);
  });
  fc.assert(holds, { seed: 1 });
});

test.each([
  { rule: 'on time', provenAtMs: 3_000, want: 6_000 },
  { rule: 'later, with the same step', provenAtMs: 3_500, want: 6_000 },
  { rule: 'by a timer that fired early', provenAtMs: 2_999, want: 5_999 },
  { rule: 'never', provenAtMs: -Infinity, want: -Infinity },
])('the renewal after one issued $rule', ({ provenAtMs, want }) => {
  expect(renewAtMs({ provenAtMs, failoverAfterMs: 30_000 })).toBe(want);
});
