import { expect, test } from 'vitest';
import type { Storage } from '../lab/lab.ts';
import { FAILOVER_AFTER_MS, FENCED, type Scene } from '../scene.ts';

/** What the promise on failover allows beyond the timeouts. */
const MARGIN_MS = 3_000;

export function powerCases(storage: Storage, current: () => Scene): void {
  test('the standby takes over in time from a host that was powered off', async () => {
    const scene = current();
    const { lab } = scene;
    const holder = await scene.holder();
    const standby = await scene.standby();
    await lab.a.powerOff();
    let freeAtMs = holder.lastAliveAtMs + Math.max(FAILOVER_AFTER_MS, lab.lockExpiryMs);
    if (storage === 'NFSv3') {
      // This server never lets go by itself. Nothing is stolen, and the way out is named.
      await standby.says(/NFSv3 keeps it until that node reboots.*clear its locks on the server/);
      expect(standby.hasStarted).toBe(false);
      await lab.dropLocks(lab.a);
      freeAtMs = performance.now();
    }
    await scene.expectCleanTakeover(holder, standby);
    expect(standby.startedAtMs).toBeLessThan(freeAtMs + MARGIN_MS);
  });

  test('with takeover Manual, a dead holder is replaced only after a break', async () => {
    const scene = current();
    const { lab } = scene;
    const holder = await scene.holder();
    const standby = await scene.standby({ flags: '--takeover Manual' });
    await lab.a.powerOff();
    await standby.says(/takeover is Manual/);
    await lab.dropLocks(lab.a);
    expect(await scene.cli(lab.b, 'show --json').then(JSON.parse)).toMatchObject({ token: 1 });
    expect(standby.hasStarted).toBe(false);
    await scene.cli(lab.b, 'break --yes');
    await scene.expectCleanTakeover(holder, standby);
  });
}

export function interferenceCases(current: () => Scene): void {
  test('breaking the lock of a live holder fences it first', async () => {
    const scene = current();
    const holder = await scene.holder();
    const standby = await scene.standby();
    await scene.cli(scene.lab.b, 'break --yes');
    expect(await holder.exitStatus()).toBe(FENCED);
    await scene.expectCleanTakeover(holder, standby);
  });

  test('deleting the lock record from another host stops the holder before a rival starts', async () => {
    const scene = current();
    const holder = await scene.holder();
    const standby = await scene.standby();
    await scene.lab.b.run(`rm ${scene.directory}/.disklock`);
    expect(await holder.exitStatus()).toBe(FENCED);
    await scene.expectCleanTakeover(holder, standby);
  });
}
