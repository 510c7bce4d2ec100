import { expect, test } from 'vitest';
import { FENCED, type Scene } from '../scene.ts';

export function pauseCases(current: () => Scene): void {
  test('a paused holder does not resume after another has held and released the lock', async () => {
    const scene = current();
    const { lab } = scene;
    const holder = await scene.holder({ flags: '--on-loss Pause' });
    const standby = await scene.standby({ flags: '--takeover Always' });
    await lab.partition(lab.a);
    if (lab.storage === 'NFSv3') await lab.dropLocks(lab.a);
    await standby.ready();
    await standby.stop();
    await standby.exitStatus();
    await lab.heal(lab.a);
    expect(await holder.exitStatus()).toBe(FENCED);
    expect(holder.lastAliveAtMs).toBeLessThan(standby.startedAtMs);
  });

  test('a paused holder resumes after a long outage, and the standby has waited', async () => {
    const scene = current();
    const { lab } = scene;
    const holder = await scene.holder({ flags: '--on-loss Pause' });
    const standby = await scene.standby();
    await lab.partition(lab.a);
    await standby.says(/pending writes could still land/);
    const pausedAtMs = holder.lastAliveAtMs;
    const healedAtMs = performance.now();
    await lab.heal(lab.a);
    await holder.isAlive();
    await scene.renewals(2);
    expect(healedAtMs - pausedAtMs).toBeGreaterThan(2_000);
    expect(holder.job.status()).toBe('running');
    expect(standby.hasStarted).toBe(false);
    await holder.stop();
    await standby.ready();
  });
}
