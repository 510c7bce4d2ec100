import { expect, test } from 'vitest';
import { bystanderCase } from './cases/bystanders.ts';
import { lateWriteCase } from './cases/partitions.ts';
import { MARGIN_MS } from './cases/power.ts';
import { resetCase } from './cases/reset.ts';
import { mountNfs } from './lab/nfs.ts';
import { SERVER_ADDRESS } from './lab/sandbox.ts';
import { disklock, FAILOVER_AFTER_MS, useLab } from './scene.ts';

const current = useLab('NFSv4', 'lease');

lateWriteCase(current);
bystanderCase(current);
resetCase(current);

test('on NFSv3 with nolock, fcntl is refused, and a lease fails over in time after a power cut', async () => {
  const scene = current();
  const { a, b } = scene.lab;
  const mount = {
    server: SERVER_ADDRESS,
    version: '3' as const,
    path: '/mnt/nolock',
    options: ['nolock'],
  };
  await Promise.all([a, b].map((host) => mountNfs(host.run, mount)));
  const role = { directory: `${mount.path}/${scene.name}` };
  await expect(a.run(`${disklock(a)} run ${mount.path} -- true`)).rejects.toThrow(
    /nolock.*Use driver: lease/,
  );

  const holder = await scene.holder(role);
  const standby = await scene.standby(role);
  await a.powerOff();
  await scene.expectCleanTakeover(holder, standby);
  expect(standby.startedAtMs).toBeLessThan(holder.lastAliveAtMs + FAILOVER_AFTER_MS + MARGIN_MS);
});
