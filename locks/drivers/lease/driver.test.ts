import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect } from 'vitest';
import { giveUp, FAILOVER_AFTER_MS as T } from '../../../test/support/disk-locker.ts';
import { acquire, LEASE, only, test, type Where } from '../../../test/support/lease-hosts.ts';
import { SystemError } from '../../system-error.ts';
import { conformance } from '../conformance.ts';
import { LOCKSPACE_NAME_DEFAULT as SPACE } from '../lockspace.ts';
import { leaseDriver } from './driver.ts';
import { encodeDelta } from './format/delta.ts';
import { SMALL_SECTORS } from './format/geometry.ts';
import type { LeaseHold } from './hold.ts';
import { NO_SIGNAL } from './seat.ts';

conformance(leaseDriver, true);

function overwrite(path: string, bytes: Uint8Array, at = 0) {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, bytes, 0, bytes.length, at);
  fs.closeSync(fd);
}

const leaderIn = (directory: string) => fs.readFileSync(join(directory, LEASE)).subarray(0, 512);

describe("sanlock's hazards", () => {
  test('a host that comes back under its old name and id frees nothing', async ({ host }) => {
    const before = await host(only(7));
    await (await before.acquire()).close();
    const again = await host(only(7), { identity: before.request.identity });
    expect(await again.outcome()).toBe('HeldElsewhere');
    expect(await (await host()).outcome()).toBe('HeldElsewhere');
  });

  test.for([true, false])(
    'a late leader write gives no second owner (precautions: %s)',
    async (precautions, { host, directory }) => {
      const first = await acquire(host({ ...only(1), precautions }));
      const lateWrite = leaderIn(directory);
      await giveUp(first);
      await giveUp(await acquire(host({ ...only(3), precautions })));

      const [reached, resume] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
      const before: Where['before'] = ({ name, kind }) => {
        if (name !== LEASE || kind !== 'write') return undefined;
        reached.resolve();
        return resume.promise;
      };
      const slow = (await host({ ...only(4), precautions, before })).outcome();
      await reached.promise;
      overwrite(join(directory, LEASE), lateWrite);
      await acquire(host({ ...only(3), precautions }));
      resume.resolve();
      expect(await slow).toBe(precautions ? 'HeldElsewhere' : 'granted');
    },
  );

  test.for([true, false])(
    'a leader set far back wedges nothing (precautions: %s)',
    async (precautions, { host, directory }) => {
      await giveUp(await acquire(host(only(1))));
      const lateWrite = leaderIn(directory);
      for (const hostId of [2, 3]) await giveUp(await acquire(host(only(hostId))));
      overwrite(join(directory, LEASE), lateWrite);
      const { driver, target, request } = await host({ ...only(4), precautions });
      const contender = await driver.contend(target, request);
      const attempt = await contender.tryAcquire();
      expect(attempt).toMatchObject(precautions ? { hold: { token: 4 } } : { kind: 'busy' });
      await (attempt.kind === 'granted' ? attempt.hold : contender).close();
    },
  );

  test('a holder mends a leader that was set back, which sanlock would take for free', async ({
    host,
    directory,
  }) => {
    await giveUp(await acquire(host()));
    const lateWrite = leaderIn(directory);
    const hold = await acquire(host());
    const held = leaderIn(directory).subarray(0, 168);
    overwrite(join(directory, LEASE), lateWrite);
    expect(await (await host()).outcome()).toBe('HeldElsewhere');
    expect(await hold.renew(true)).toEqual({ kind: 'renewed' });
    expect(leaderIn(directory).subarray(0, 168)).toEqual(held);
  });
});

describe('host ids', () => {
  test('one that is in use is refused, naming its user, and nothing is written', async ({
    host,
  }) => {
    const holder = await host(only(5));
    await holder.acquire();
    await giveUp(await acquire(host({ key: 'second' })));
    const writes: string[] = [];
    const before: Where['before'] = ({ kind, name }) => {
      if (kind === 'write') writes.push(name);
    };
    const twin = await host({ ...only(5), key: 'second', before });
    const message = expect.stringMatching(
      `Host id 5 is in use by .*${holder.request.identity.node}`,
    );
    expect(await twin.attempt()).toMatchObject({ obstacle: { reason: 'HostIdInUse', message } });
    expect(writes).toEqual([]);
  });

  test("a dead holder's is reused only after its time, and its lease stays its own", async ({
    host,
  }) => {
    const dead = await acquire(host(only(5)));
    await dead.renew(false);
    const next = await host({ ...only(5), key: 'second' });
    await next.watchFor(T * 0.9);
    await next.watchFor(T * 0.2);
    await next.acquire();
    const rival = await host();
    await rival.watchFor(T * 1.1);
    expect(await rival.outcome()).toBe('TakeoverUnsafe');
    expect(await dead.renew(true)).toMatchObject({ kind: 'lost' });
  });

  // A cloned machine looks just like one that has rebooted, until it renews.
  test('a machine with a new boot id succeeds its old self, once that is silent', async ({
    host,
  }) => {
    const old = await host();
    const hold = await old.acquire();
    const again = await host({}, { identity: { ...old.request.identity, bootId: 'next' } });
    for (let round = 0; round < 2; round++) {
      await again.watchFor(T * 1.1);
      expect(await hold.renew(false)).toEqual({ kind: 'renewed' });
    }
    const stranger = await host();
    for (const it of [stranger, again]) await it.watchFor(T * 1.1);
    expect([await stranger.outcome(), await again.outcome()]).toEqual([
      'TakeoverUnsafe',
      'granted',
    ]);
  });

  test('of two who choose the same one at once, one is granted', async ({ host }) => {
    const [reached, resume] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
    const before: Where['before'] = ({ name, kind }) => {
      if (name !== SPACE || kind !== 'write') return undefined;
      reached.resolve();
      return resume.promise;
    };
    const slow = (await host({ ...only(5), before })).outcome();
    await reached.promise;
    await acquire(host(only(5)));
    resume.resolve();
    expect(await slow).toBe('HeldElsewhere');
  });

  test('one whose write failed, and may yet land, is used last', async ({ host }) => {
    const hostIds = { first: 1, last: 2 };
    let isFailing = false;
    const before: Where['before'] = ({ kind }) => {
      if (isFailing && kind === 'write') throw new SystemError('ETIMEDOUT', 'write');
    };
    const hold = await acquire(host({ hostIds, before }));
    isFailing = true;
    await expect(hold.renew(true)).rejects.toThrow('ETIMEDOUT');
    isFailing = false;
    await giveUp(hold);
    for (let round = 0; round < 6; round++) {
      const next = await acquire(host({ hostIds }));
      expect(next.saved.seat.hostId).toBe(3 - hold.saved.seat.hostId);
      await giveUp(next);
    }
  });
});

describe('beside a sanlock host', () => {
  /** Its delta lease, with an io_timeout of 10 s. */
  const renewAsSanlock = (directory: string, timestamp: number) => {
    const host = { hostId: 1, generation: 1, hostName: 'peer', ioTimeoutSeconds: 10, timestamp };
    const format = { geometry: SMALL_SECTORS, spaceName: SPACE };
    overwrite(
      join(directory, SPACE),
      encodeDelta(format, { ...host, ...NO_SIGNAL, note: undefined }),
    );
  };

  test.for([
    { until: 'it has renewed twice, and has taken that in', renewalsAt: [5, 25], grantedAt: 30 },
    { until: 'it has given up the lockspace', renewalsAt: [5], grantedAt: 90 },
  ])('a sharer waits until $until', async ({ renewalsAt, grantedAt }, { host, directory }) => {
    await giveUp(await acquire(host()));
    renewAsSanlock(directory, 1_000);
    const sharer = await host({}, { mode: 'shared' });
    const contender = await sharer.driver.contend(sharer.target, sharer.request);
    for (let second = 0; ; second += 5, sharer.skip(5_000)) {
      if (renewalsAt.includes(second)) renewAsSanlock(directory, 1_000 + second);
      const attempt = (await contender.probe()) ? undefined : await contender.tryAcquire();
      if (attempt?.kind !== 'granted' && second < 200) continue;
      await (attempt?.kind === 'granted' ? attempt.hold : contender).close();
      return expect(second).toBe(grantedAt);
    }
  });

  test('a grant whose delta lease grew old during the ballot is lost', async ({
    host,
    directory,
  }) => {
    await giveUp(await acquire(host()));
    renewAsSanlock(directory, 1_000);
    let stallMs = 100_000;
    const before: Where['before'] = ({ name, kind }) => {
      if (name !== LEASE || kind !== 'write') return;
      slow.skip(stallMs);
      stallMs = 0;
    };
    const slow = await host({ before });
    const hold = await slow.acquire();
    expect(await hold.renew(true)).toMatchObject({ why: { reason: 'LeaseExpired' } });
  });
});

describe('a grant', () => {
  test('converts both ways, and is never free in between', async ({ host }) => {
    const locker = await host();
    const hold = (await locker.acquire()) as LeaseHold;
    const first = hold.token;
    expect(await hold.convert({ ...locker.request, mode: 'shared' })).toBeUndefined();
    expect(await (await host()).outcome()).toBe('HeldElsewhere');
    const sharer = await acquire(host({}, { mode: 'shared' }));
    expect(await hold.convert(locker.request)).toMatchObject({ reason: 'HeldElsewhere' });
    await giveUp(sharer);
    expect(await hold.convert(locker.request)).toBeUndefined();
    expect([first, sharer.token, hold.token]).toEqual([1, 2, 3]);
    expect(await (await host({}, { mode: 'shared' })).outcome()).toBe('HeldElsewhere');
    expect(await hold.renew(true)).toEqual({ kind: 'renewed' });
    await giveUp(hold);
    expect((await acquire(host())).token).toBe(4);
  });

  test('that fails to convert up keeps no sharer out, and outwaits a dead one', async ({
    host,
  }) => {
    let isFailing = false;
    const before: Where['before'] = ({ name, kind, offset }) => {
      const isCommit = name === LEASE && kind === 'write' && offset === 0;
      if (isFailing && isCommit) throw new SystemError('ETIMEDOUT', 'write');
    };
    const locker = await host({ before }, { mode: 'shared' });
    const hold = (await locker.acquire()) as LeaseHold;
    const up = () => hold.convert({ ...locker.request, mode: 'exclusive' });
    isFailing = true;
    await expect(up()).rejects.toThrow('ETIMEDOUT');
    isFailing = false;
    await acquire(host({}, { mode: 'shared' }));
    expect(await up()).toMatchObject({ reason: 'HeldElsewhere' });
    for (let round = 0; round < 3; round++) {
      locker.skip(0.4 * T);
      await hold.renew(true);
    }
    expect(await up()).toBeUndefined();
  });

  test('at a version is refused once anyone has had the lease since', async ({ host }) => {
    const first = await acquire(host());
    await giveUp(first);
    await giveUp(await acquire(host({}, { atVersion: first.version })));
    await expect(acquire(host({}, { atVersion: first.version }))).rejects.toMatchObject({
      reason: 'LeaseVersionChanged',
    });
  });

  test('at a version is refused though the lease was deleted in between', async ({
    host,
    directory,
  }) => {
    const first = await acquire(host());
    await giveUp(first);
    fs.rmSync(join(directory, LEASE));
    await giveUp(await acquire(host()));
    await expect(acquire(host({}, { atVersion: first.version }))).rejects.toThrow('2, not 1');
  });

  test('passes its value on, if it is exclusive and the value fits', async ({ host }) => {
    const writer = await acquire(host());
    await expect(writer.writeValue(Buffer.alloc(513))).rejects.toThrow('513 bytes');
    await writer.writeValue(Buffer.from('state'));
    await giveUp(writer);
    const reader = await acquire(host({}, { mode: 'shared' }));
    expect(await reader.readValue()).toEqual(Buffer.concat([Buffer.from('state')], 512));
    await expect(reader.writeValue(Buffer.from('x'))).rejects.toThrow('shared');
  });
});
