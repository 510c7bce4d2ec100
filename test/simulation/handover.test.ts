import { beforeEach, expect, test } from 'vitest';
import { missingTools as missing, verifyModel } from './spin.ts';

beforeEach(({ skip }) => skip(missing.length > 0, `install ${missing.join(' and ')}`));

test('no order of steps gives two owners, or lets anyone in before the heir', async () => {
  const report = await verifyModel('handover.pml');
  expect(report).toContain('errors: 0');
  expect(report).not.toMatch(/Search not completed|max search depth too small/);
  // A step that no run reaches was not checked.
  expect(
    report.match(/handover\.pml:\d+, state .*/g)?.filter((it) => !it.includes('-end-')),
  ).toEqual([]);
});

test.each([
  ['NO_NEW_TOKEN', 'the source takes the lock back under its old grant', 'writer==255'],
  ['NO_STATE', 'an heir does not check the state', 'lastToken==1'],
  ['NO_NAME', 'an offer is open to anyone', '_pid!=3'],
  ['NO_SHARING', 'the source unlocks before the heir has joined', 'hadFault||hasHeirRun'],
])('%s is caught: %s', async (variant, _, assertion) => {
  const report = await verifyModel('handover.pml', variant);
  expect(/assertion violated.*/.exec(report)?.[0]).toContain(assertion);
});
