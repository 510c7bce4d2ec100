import { expect, test } from 'vitest';
import { hungMountsCase } from './cases/hung-mounts.ts';
import { pauseCases } from './cases/pause.ts';
import { breakCases, deletedRecordCase } from './cases/people.ts';
import { longOutageCase, serverCases } from './cases/server.ts';
import { FENCED, useLab } from './scene.ts';

const current = useLab('GlusterFS', 'lease');

test('no kernel lock voids pending writes, so the successor waits for the holder to return', async () => {
  const scene = current();
  const { lab } = scene;
  const holder = await scene.holder({ megabytes: 8 });
  const standby = await scene.standby({ megabytes: 8 });
  expect(holder.messages).toContain('no failover');
  await lab.partition(lab.a);
  await holder.dirty();
  await standby.says(/pending writes could still land/);
  expect(standby.hasStarted).toBe(false);
  await lab.heal(lab.a);
  expect(await holder.exitStatus()).toBe(FENCED);
  await scene.expectCleanTakeover(holder, standby);
});

test('a holder outlives its keeper and its watchdog, and not both at once', async () => {
  const scene = current();
  const { a } = scene.lab;
  const holder = await scene.holder();
  const standby = await scene.standby();
  for (const daemon of ['keeper', 'watchdog']) {
    await scene.signal(a, 'KILL', daemon);
    await scene.renewals(3);
  }
  await holder.isAlive();
  expect(standby.hasStarted).toBe(false);
  await scene.signal(a, 'KILL', 'keeper', 'watchdog');
  expect(await holder.exitStatus()).toBe(FENCED);
  await scene.cli(a, 'break --yes');
  await scene.expectCleanTakeover(holder, standby);
});

test('a holder whose keeper is stopped is dead before its successor starts', async () => {
  const scene = current();
  const { a } = scene.lab;
  const holder = await scene.holder();
  const standby = await scene.standby({ flags: '--takeover Always' });
  await scene.signal(a, 'STOP', 'keeper');
  await scene.expectCleanTakeover(holder, standby);
  await scene.signal(a, 'CONT', 'keeper');
  expect(await holder.exitStatus()).toBe(FENCED);
});

serverCases('GlusterFS', current);
pauseCases(current);
longOutageCase(current);
deletedRecordCase(current);
breakCases(current);
hungMountsCase(20, current);
