import { expect, test } from 'vitest';
import { linuxRuntime } from '../linux/runtime.ts';
import { GuardLine } from './guard-line.ts';
import { HeldLock } from './held-lock.ts';

const heldLock = (name) =>
  new HeldLock(linuxRuntime(), {
    resource: { name, failoverAfterMs: 30_000, onLoss: 'Kill' },
    target: { volume: { descriptor: 3, storage: {} } },
    hold: { provenAtMs: 0, files: [], volumes: [] },
  });

test.each([
  { rule: 'the first lock always tells', index: 0, news: {}, isRoutine: false },
  { rule: 'another keeps quiet if nothing is new', index: 1, news: {}, isRoutine: true },
  { rule: 'it tells of lost coverage', index: 1, news: { ready: false }, isRoutine: false },
  { rule: 'it tells of a new stage', index: 1, news: { stage: 'late' }, isRoutine: false },
])('after a renewal, $rule', async ({ index, news, isRoutine }) => {
  const locks = [heldLock('one'), heldLock('two')];
  const answer = async ({ stage = 'healthy', ready = true }) => ({
    stage,
    coverage: locks.map(({ name }) => ({ name, ready, reason: 'CutOff', message: '' })),
  });
  const heard = [];
  const line = new GuardLine({ id: 'owner' }, locks, (it) => heard.push(it));
  line.connect({ arm: () => answer({}), renewed: () => answer(news) });
  await expect.poll(() => heard).toEqual([false]);
  line.renewed(locks[index]);
  await expect.poll(() => heard).toEqual([false, isRoutine]);
});

test.each([
  { said: 'late', stage: 'healthy' },
  { said: 'terminating', stage: 'killing' },
  { said: 'cutting', stage: 'killing' },
])('$said, heard after the last disarm, leaves the stage $stage', ({ said, stage }) => {
  const lock = heldLock('one');
  const line = new GuardLine({ id: 'owner' }, [lock], () => {});
  line.disarm(lock);
  line.hear({ stage: said });
  expect(line.stage).toBe(stage);
});
