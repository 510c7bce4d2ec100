import { expect, test } from 'vitest';
import { afterMs } from '../timing.ts';
import { type Deadline, demandOf, nextChangeAtMs } from './ladder.ts';

const kill: Deadline = { name: 'a', provenAtMs: 0, failoverAfterMs: 100_000, onLoss: 'Kill' };
const pause: Deadline = { ...kill, name: 'b', onLoss: 'Pause' };

test.for([
  { atMs: 29_000, locks: [kill], stage: 'healthy' },
  { atMs: 30_000, locks: [kill], stage: 'late' },
  { atMs: 50_000, locks: [kill], stage: 'late' },
  { atMs: 54_000, locks: [kill], stage: 'terminating' },
  { atMs: 65_000, locks: [kill], stage: 'killing' },
  { atMs: 999_000, locks: [pause], stage: 'paused' },
  { atMs: 65_000, locks: [pause, kill], stage: 'killing' },
  { atMs: 65_000, locks: [{ ...kill, provenAtMs: 60_000 }, pause], stage: 'paused' },
])('$stage at $atMs ms', ({ atMs, locks, stage }) => {
  expect(demandOf(locks, atMs).stage).toBe(stage);
});

test('wakes at the next rung', () => {
  expect([0, 30_000, 65_000].map((it) => nextChangeAtMs([kill], it))).toEqual([
    30_000,
    53_000,
    Infinity,
  ]);
});

test('the last rung comes before a takeover, with both clocks 1% off', () => {
  expect(afterMs('reset', 1) * 1.01).toBeLessThan(0.99);
});
