import { expect, test } from 'vitest';
import { backoffMs } from './waiting.ts';

test.each([
  [1, 100],
  [4, 800],
  [5000, 30_000],
])('after %i failures, waits are spread over the upper half of %i ms', (failures, fullMs) => {
  const waits = Array.from({ length: 50 }, () =>
    backoffMs(failures, { firstMs: 100, maxMs: 30_000 }),
  );
  expect(Math.min(...waits)).toBeGreaterThanOrEqual(fullMs / 2);
  expect(Math.max(...waits)).toBeLessThanOrEqual(fullMs);
  expect(new Set(waits).size).toBeGreaterThan(1);
});
