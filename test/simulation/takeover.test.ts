import { beforeEach, expect, test } from 'vitest';
import { missingTools as missing, verifyModel } from './spin.ts';

const verify = (...defines: string[]) => verifyModel('takeover.pml', ...defines);

beforeEach(({ skip }) => skip(missing.length > 0, `install ${missing.join(' and ')}`));

test('no order of steps lets two owners run, or a token go back', async () => {
  const report = await verify();
  expect(report).toContain('errors: 0');
  expect(report).not.toMatch(/Search not completed|max search depth too small/);
  // A step that no run reaches was not checked. The processes loop, so they never end.
  expect(
    report.match(/takeover\.pml:\d+, state .*/g)?.filter((it) => !it.includes('-end-')),
  ).toEqual([]);
});

test.each([
  ['NO_DOOR', 'the door is not checked again after the claim'],
  ['NO_SILENCE', 'a free kernel lock is enough to take over'],
  ['NO_RECHECK', 'a late renewal does not look for a successor'],
])('%s is caught: %s', async (variant) => {
  expect(await verify(variant)).toContain('assertion violated');
});
