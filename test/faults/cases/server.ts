import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import type { Storage } from '../lab/lab.ts';
import { FAILOVER_AFTER_MS, FENCED, type Scene } from '../scene.ts';

export function serverCases(storage: Storage, current: () => Scene): void {
  test('the successor still waits when the server drops the lock without warning', async () => {
    const scene = current();
    const holder = await scene.holder();
    const standby = await scene.standby();
    await scene.lab.dropLocks(scene.lab.a);
    const droppedAtMs = performance.now();
    await scene.renewals(1);
    await holder.outlives(droppedAtMs + FAILOVER_AFTER_MS + 2_000);
    expect(standby.hasStarted).toBe(false);
    await holder.stop();
    await standby.ready();
    expect(holder.lastAliveAtMs).toBeLessThan(standby.startedAtMs);
  });

  test('a stall of under 0.4 T kills nothing', async () => {
    const scene = current();
    const holder = await scene.holder();
    const standby = await scene.standby();
    await scene.lab.server.suspend();
    await sleep(0.35 * FAILOVER_AFTER_MS);
    await scene.lab.server.resume();
    await holder.outlives(performance.now() + 0.5 * FAILOVER_AFTER_MS);
    expect(standby.hasStarted).toBe(false);
    await holder.stop();
    await scene.expectCleanTakeover(holder, standby);
    expect(await holder.exitStatus()).not.toBe(FENCED);
  });

  test('a server restart that is short against T kills nothing', async () => {
    const scene = current();
    // The grace period of an NFS server counts as part of the outage.
    const role = { failoverAfterMs: storage === 'GlusterFS' ? 30_000 : 60_000 };
    const holder = await scene.holder(role);
    const standby = await scene.standby(role);
    await scene.lab.stopService();
    await scene.lab.startService();
    await scene.renewals(2);
    await holder.isAlive();
    expect(standby.hasStarted).toBe(false);
    await holder.stop();
    await standby.ready();
    expect(await holder.exitStatus()).not.toBe(FENCED);
  });
}

export function droppedFlockControlCase(current: () => Scene): void {
  test('control: with plain flock, a dropped lock gives two writers', async () => {
    const scene = current();
    const holder = await scene.holder({ lock: 'flock' });
    const standby = await scene.standby({ lock: 'flock' });
    await scene.lab.dropLocks(scene.lab.a);
    await standby.ready();
    await expect.poll(async () => (await scene.stamps()).direct).toBe('a');
    expect(holder.lastAliveAtMs).toBeGreaterThan(standby.startedAtMs);
  });
}

export function longOutageCase(current: () => Scene): void {
  test('a long server outage fences for a stall, and the same host can lock again', async () => {
    const scene = current();
    const { lab } = scene;
    const holder = await scene.holder();
    await lab.stopService();
    try {
      await holder.says(/storage stalled/);
      await expect.poll(() => performance.now() - holder.lastAliveAtMs).toBeGreaterThan(3_000);
    } finally {
      await lab.startService();
    }
    expect(await holder.exitStatus()).toBe(FENCED);
    await scene.settle(lab.a);
    await scene.start('again', lab.a).ready();
  });
}
