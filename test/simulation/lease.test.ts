import { describe, expect, test } from 'vitest';
import { simulate } from './run.ts';
import { missingTools, verifyModel } from './spin.ts';
import { THEMES } from './themes.ts';

const SEEDS = 12;

test.each([
  { flags: '' },
  { flags: '--volumes 3', volumes: 3 },
  { flags: '--volumes 3 --theme gentle', volumes: 3, theme: THEMES.gentle },
  { flags: '--volumes 1 --theme late-leaders', volumes: 1, theme: THEMES['late-leaders'] },
  { flags: '--theme fair-handovers', theme: THEMES['fair-handovers'] },
])(`${SEEDS} seeds break no rule with --driver lease $flags`, async ({ flags, ...options }) => {
  let total = 0;
  for (let seed = 1; seed <= SEEDS; seed++) {
    const { violation, grants } = await simulate(seed, { driver: 'lease', ...options });
    const replay = `npm run simulate -- --driver lease ${flags} --replay ${seed}`;
    expect(violation, replay).toBeUndefined();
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
