import { expect, test } from 'vitest';
import { VOLUME } from '../lab/lab.ts';
import { FENCED, type Scene } from '../scene.ts';
import type { Writer } from '../writer.ts';

const MEGABYTES = 8;

/** An unlocked writer on host a with unsynced data, in a directory of its own beneath `mount`. */
export async function startBystander(scene: Scene, mount: string): Promise<Writer> {
  const directory = `${mount}/${scene.name}-bystander`;
  const bystander = scene.start('z', scene.lab.a, {
    lock: 'none',
    directory,
    megabytes: MEGABYTES,
  });
  await bystander.ready();
  return bystander;
}

/** How many bytes of what it wrote to `bulk` never reached the server. */
export async function lostBytes(scene: Scene, bystander: Writer): Promise<number> {
  await bystander.says(/dirty bulk/);
  await scene.lab.a.run('sync');
  const kept = await scene.onServer('tr -cd z <bulk | wc -c', `${scene.name}-bystander`);
  return MEGABYTES * 2 ** 20 - Number(kept);
}

export function bystanderCase(current: () => Scene): void {
  test('an unlocked writer on the same superblock loses nothing, and the successor waits', async () => {
    const scene = current();
    const { lab } = scene;
    const holder = await scene.holder();
    const standby = await scene.standby();
    expect(holder.messages).not.toContain('no failover');
    const bystander = await startBystander(scene, VOLUME);
    await holder.says(/no failover: .*a cut-off would lose data of writer/);
    await scene.renewals(2);

    await lab.partition(lab.a);
    await bystander.dirty();
    await standby.says(/pending writes could still land/);
    expect(standby.hasStarted).toBe(false);
    await lab.heal(lab.a);

    expect(await holder.exitStatus()).toBe(FENCED);
    await scene.expectCleanTakeover(holder, standby);
    expect(await lostBytes(scene, bystander)).toBe(0);
  });
}
