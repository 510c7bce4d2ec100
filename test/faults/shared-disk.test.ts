import { expect, test } from 'vitest';
import { whyNoLab } from './lab/lab.ts';
import { type Machine, startMachine } from './lab/machine.ts';
import { openSandbox } from './lab/sandbox.ts';
import { until } from './lab/shell.ts';
import { disklock, FAILOVER_AFTER_MS } from './scene.ts';

const LOCK = '--lockspace /dev/ubdb --key data';

test('two guests on one block device exclude each other, where flock admits both', async ({
  skip,
  onTestFinished,
}) => {
  const obstacle = whyNoLab('NFSv4');
  skip(obstacle !== undefined, obstacle);
  const sandbox = await openSandbox();
  onTestFinished(() => sandbox.close());
  const guest = { kind: 'guest', disk: '/run/shared.img', sharesDisk: true } as const;
  await sandbox.run(`truncate -s 16M ${guest.disk}`);
  const [a, b] = await Promise.all([
    startMachine(sandbox, { ...guest, name: 'a', address: '10.77.0.11' }),
    startMachine(sandbox, { ...guest, name: 'b', address: '10.77.0.12' }),
  ]);
  await a.run(
    `${disklock(a)} lockspace write --lockspace /dev/ubdb; ${disklock(a)} resource write ${LOCK}`,
  );
  const start = (host: Machine, environment = '') =>
    host.start(`${disklock(host, environment)} run --failover-after ${FAILOVER_AFTER_MS}ms ${LOCK} -- \\
      flock /dev/ubdb sh -c 'echo "token $DISKLOCK_TOKEN"; sleep infinity'`);

  const holder = start(a);
  await until('a holds', () => holder.output().includes('token 1'));
  expect(await b.run('flock -n /dev/ubdb echo both')).toBe('both');
  const standby = start(b, 'DISKLOCK_RESET_NODE=true DISKLOCK_WATCHDOG_DEVICE=/dev/absent');
  await until('b waits', () => standby.output().includes('Held by'));

  // Nothing short of a reset stops what a host has queued for a disk, so it takes a person.
  await a.powerOff();
  await until('b asks for help', () =>
    standby.output().includes('pending writes could still land'),
  );
  expect(standby.output()).not.toContain('token');
  await b.run(`${disklock(b)} break --yes ${LOCK}`);
  await until('b holds', () => standby.output().includes('token 2'));

  // With the promise of a reset, time alone is enough.
  await a.powerOn();
  const third = start(a);
  await until('a waits', () => third.output().includes('Held by'));
  await b.powerOff();
  await until('a holds again', () => third.output().includes('token 3'));
});
