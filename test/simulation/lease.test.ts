import { describe, expect, test } from 'vitest';
import { simulate } from './run.ts';
import { missingTools, verifyModel } from './spin.ts';

const SEEDS = 60;

test(`with leases, ${SEEDS} seeds break no rule`, { timeout: 300_000 }, async () => {
  let total = 0;
  for (let seed = 1; seed <= SEEDS; seed++) {
    const { violation, grants } = await simulate(seed, { driver: 'lease' });
    expect(violation, `npm run simulate -- --driver lease --replay ${seed}`).toBeUndefined();
    total += grants;
  }
  expect(total).toBeGreaterThan(3 * SEEDS);
});

describe('the model of a ballot', () => {
  test('has no two owners, and no token that goes back', async ({ skip }) => {
    skip(missingTools.length > 0, `install ${missingTools.join(' and ')}`);
    const report = await verifyModel('lease.pml');
    expect(report).toContain('errors: 0');
    expect(report).not.toMatch(/Search not completed|max search depth too small/);
    expect(
      report.match(/lease\.pml:\d+, state .*/g)?.filter((it) => !it.includes('-end-')),
    ).toEqual([]);
  });

  test("has two owners after a late write, with sanlock's algorithm alone", async ({ skip }) => {
    skip(missingTools.length > 0, `install ${missingTools.join(' and ')}`);
    const report = await verifyModel('lease.pml', 'NO_PRECAUTIONS', 'NO_TOKENS');
    expect(report).toMatch(/assertion violated +!\(running/);
  });
});
