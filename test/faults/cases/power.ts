import { expect, test } from 'vitest';
import type { Storage } from '../lab/lab.ts';
import { FAILOVER_AFTER_MS, type Scene } from '../scene.ts';

/** What the promise on failover allows beyond the timeouts. */
export const MARGIN_MS = 3_000;

export function powerOffCase(storage: Storage, current: () => Scene): void {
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
}
