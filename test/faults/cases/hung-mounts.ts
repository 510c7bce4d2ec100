import { expect, test } from 'vitest';
import { FAILOVER_AFTER_MS, FENCED, type Scene } from '../scene.ts';

export function hungMountsCase(count: number, current: () => Scene): void {
  test(`${count} mounts hang: their holders are fenced on time, and a healthy one runs on`, async () => {
    const scene = current();
    const { lab } = scene;
    const doomed = [];
    for (let index = 0; index < count; index++) {
      const path = `/mnt/${scene.name}-${index}`;
      await lab.mount(lab.a, path, ['nosharecache']);
      const writer = scene.start(`a${index}`, lab.a, {
        directory: `${path}/${scene.name}/${index}`,
      });
      await writer.ready();
      doomed.push(writer);
    }
    const healthy = await scene.holder({ directory: `/mnt/local-${scene.name}` });

    await lab.partition(lab.a);
    const deadlineMs = performance.now() + FAILOVER_AFTER_MS;
    await healthy.outlives(deadlineMs + 1_000);
    expect(doomed.filter(({ lastAliveAtMs }) => lastAliveAtMs > deadlineMs)).toEqual([]);
    // Processes that hang in a call to Gluster outlive SIGKILL, so nothing is proven yet.
    if (lab.storage === 'GlusterFS') {
      expect(doomed.map(({ job }) => job.status())).toEqual(doomed.map(() => 'running'));
    }

    await lab.heal(lab.a);
    for (const writer of doomed) expect(await writer.exitStatus()).toBe(FENCED);
    await healthy.isAlive();
    await lab.a.powerOff();
  });
}
