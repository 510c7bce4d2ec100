import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, type TestContext, test } from 'vitest';
import { DiskLocker, giveUp, FAILOVER_AFTER_MS as T } from '../../../test/support/disk-locker.ts';
import { type DiskCall, inLockspace } from '../../../test/support/lockspace-locker.ts';
import { scratchDirectory } from '../../../test/support/scratch.ts';
import { lockFilesOf } from '../../lock-key.ts';
import { SystemError } from '../../system-error.ts';
import type { LockRequest } from '../driver.ts';
import { leaseDriver } from './driver.ts';

function lockspace(context: TestContext, count = 3) {
  const volumes = Array.from({ length: count }, () => scratchDirectory(context));
  const directory = scratchDirectory(context);
  const healed = Promise.withResolvers<void>();
  /** Each host has its own view of which volumes are out. */
  const host = async (out: number[] = [], request: Partial<LockRequest> = {}, how = 'fails') => {
    const state = { out };
    const before = async (call: DiskCall) => {
      if (!state.out.includes(volumes.indexOf(call.directory))) return;
      if (how === 'hangs') await healed.promise;
      throw new SystemError('EIO', call.kind);
    };
    const locker = await DiskLocker.open(
      context,
      inLockspace(leaseDriver, { volumes, before }),
      { directory },
      request,
    );
    context.onTestFinished(() => healed.resolve());
    return Object.assign(locker, { state });
  };
  const format = async () => giveUp(await (await host()).acquire());
  return { volumes, directory, host, format };
}

describe.for([
  { count: 3, how: 'fails', minority: [0], other: [2] },
  { count: 3, how: 'hangs', minority: [0], other: [2] },
  { count: 5, how: 'fails', minority: [0, 1], other: [3, 4] },
])('over $count volumes, when a minority $how', ({ count, how, minority, other }) => {
  test('the holder goes on, a rival stays out, and the lock passes', async (context) => {
    const { host, directory } = lockspace(context, count);
    const holder = await host([], {}, how);
    const hold = await holder.acquire();
    holder.state.out = minority;
    for (let round = 0; round < 4; round++)
      expect(await hold.renew(true)).toEqual({ kind: 'renewed' });
    const rival = await host(other, {}, how);
    expect(await rival.outcome()).toBe('HeldElsewhere');
    await giveUp(hold);
    expect((await rival.acquire()).token).toBe(2);
    expect(fs.readdirSync(directory)).toEqual([]);
  });
});

test('without a majority nothing is proven or granted, and the volumes are named', async (context) => {
  const { host, volumes } = lockspace(context);
  const holder = await host();
  const hold = await holder.acquire();
  const { provenAtMs } = hold;
  holder.state.out = [0, 1];
  await expect(hold.renew(true)).rejects.toThrow(volumes[1]);
  expect(hold.provenAtMs).toBe(provenAtMs);
  await expect((await host([1, 2])).outcome()).rejects.toMatchObject({ stalled: false });
  const successor = await host([2]);
  await successor.watchFor(1.1 * T);
  await successor.acquire();
  holder.state.out = [0];
  holder.skip(1.1 * T);
  expect(await hold.renew(true)).toMatchObject({ kind: 'lost' });
});

test.for(['exclusive', 'shared'] as const)(
  'a volume that missed the release of a %s grant blocks nobody',
  async (mode, context) => {
    const { host } = lockspace(context);
    const holder = await host([], { mode });
    const hold = await holder.acquire();
    holder.state.out = [0];
    await giveUp(hold);
    expect((await (await host([1])).acquire()).token).toBe(2);
  },
);

test('a volume that missed a grant lets nobody in, and counts again once it is back', async (context) => {
  const { host, format } = lockspace(context);
  await format();
  const holder = await host([0]);
  const hold = await holder.acquire();
  expect(await (await host([1])).outcome()).toBe('HeldElsewhere');
  holder.state.out = [1];
  expect(await hold.renew(true)).toEqual({ kind: 'renewed' });
  const rival = await host([2]);
  await rival.watchFor(0.9 * T);
  await hold.renew(true);
  await rival.watchFor(0.9 * T);
  expect(await rival.outcome()).toBe('HolderSilent');
});

test('a stale volume and a late write do not make a live holder look silent', async (context) => {
  const { host, volumes } = lockspace(context);
  const holder = await host();
  const hold = await holder.acquire();
  const lease = join(volumes[1]!, lockFilesOf('key').lease);
  const before = fs.readFileSync(lease);
  await hold.renew(true);
  const lateWrite = fs.readFileSync(lease);
  fs.writeFileSync(lease, before);
  holder.state.out = [0];
  const rival = await host([2]);
  await rival.watchFor(1.1 * T);
  expect(await hold.renew(true)).toEqual({ kind: 'renewed' });
  fs.writeFileSync(lease, lateWrite);
  expect(await rival.outcome()).toBe('HeldElsewhere');
});

test('a volume that comes back empty has no vote', async (context) => {
  const { host, format, volumes } = lockspace(context);
  await format();
  const hold = await (await host([2])).acquire();
  for (const name of fs.readdirSync(volumes[0]!)) fs.rmSync(join(volumes[0]!, name));
  await expect((await host([1])).outcome()).rejects.toThrow('Too few');
  expect(await hold.renew(true).catch(() => 'unproven')).toBe('unproven');
  expect(fs.readdirSync(volumes[0]!)).toEqual([]);
});

test('a new lockspace waits for all of its volumes, and then one of many racers wins', async (context) => {
  const { host, volumes } = lockspace(context);
  fs.rmdirSync(volumes[2]!);
  await expect((await host()).outcome()).rejects.toThrow('needs all of its 3 volumes');
  fs.mkdirSync(volumes[2]!);
  const racers = await Promise.all([host(), host(), host(), host()]);
  const outcomes = await Promise.all(racers.map((it) => it.outcome()));
  expect(outcomes.toSorted()).toEqual([...Array(3).fill('HeldElsewhere'), 'granted']);
});
