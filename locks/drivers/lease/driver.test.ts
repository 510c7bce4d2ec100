import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { test as base, describe, expect } from 'vitest';
import { DiskLocker, giveUp, FAILOVER_AFTER_MS as T } from '../../../test/support/disk-locker.ts';
import { type Indirection, inLockspace } from '../../../test/support/lockspace-locker.ts';
import { scratchDirectory } from '../../../test/support/scratch.ts';
import { lockFilesOf } from '../../lock-key.ts';
import { SystemError } from '../../system-error.ts';
import { conformance } from '../conformance.ts';
import type { LockRequest } from '../driver.ts';
import { LOCKSPACE_NAME_DEFAULT as SPACE } from '../lockspace.ts';
import { leaseDriver } from './driver.ts';
import { blankLockspace } from './format/delta.ts';
import { checksum } from './format/fields.ts';
import { GEOMETRIES, type Geometry, LARGE_SECTORS, SMALL_SECTORS } from './format/geometry.ts';
import { blankResource } from './format/resource.ts';
import type { LeaseHold } from './hold.ts';

conformance(leaseDriver, true);

const LEASE = lockFilesOf('key').lease;
const only = (hostId: number) => ({ hostIds: { first: hostId, last: hostId } });

type Where = Partial<Indirection> & { precautions?: boolean };
type Host = (where?: Where, request?: Partial<LockRequest>) => Promise<DiskLocker>;

const test = base.extend<{ directory: string; host: Host }>({
  directory: ({ onTestFinished }, use) => use(scratchDirectory({ onTestFinished })),
  host: ({ directory, onTestFinished }, use) =>
    use(({ precautions, ...where } = {}, request) => {
      const driver = inLockspace((it) => leaseDriver(it, { precautions }), {
        volumes: [directory],
        ...where,
      });
      return DiskLocker.open({ onTestFinished }, driver, { directory }, request);
    }),
});

const acquire = async (locker: Promise<DiskLocker>) =>
  (await (await locker).acquire()) as LeaseHold;

function overwrite(path: string, bytes: Uint8Array, at = 0) {
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, bytes, 0, bytes.length, at);
  fs.closeSync(fd);
}

const leaderIn = (directory: string) => fs.readFileSync(join(directory, LEASE)).subarray(0, 512);

function image(geometry: Geometry) {
  const format = { geometry, spaceName: 'LS' };
  const leases = ['other', 'key'].map((resourceName) => blankResource({ ...format, resourceName }));
  return Buffer.concat([blankLockspace(format, 1), ...leases]);
}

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

  test('at a version is refused once anyone has had the lease since', async ({ host }) => {
    const first = await acquire(host());
    await giveUp(first);
    await giveUp(await acquire(host({}, { atVersion: first.version })));
    await expect(acquire(host({}, { atVersion: first.version }))).rejects.toMatchObject({
      reason: 'LeaseVersionChanged',
    });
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

describe('in one file or device', () => {
  test.for(GEOMETRIES)(
    '$sectorBytes/$areaBytes is adopted',
    async (geometry, { host, directory }) => {
      fs.writeFileSync(join(directory, 'image'), image(geometry));
      const volumes = [[directory, 'image']] as const;
      const hold = await acquire(host({ volumes }));
      expect(await (await host({ volumes })).outcome()).toBe('HeldElsewhere');
      expect(await (await host({ volumes, key: 'other' })).outcome()).toBe('granted');
      await expect(host({ volumes, key: 'third' }).then((it) => it.outcome())).rejects.toThrow(
        'resource write',
      );
      const hasValue = await hold.readValue().then(Boolean, () => false);
      expect(hasValue).toBe(geometry.maxHosts === 2000);
      expect(fs.readdirSync(directory)).toEqual(['image']);
    },
  );

  test.for([SMALL_SECTORS, LARGE_SECTORS])(
    'a block device of $sectorBytes-byte sectors excludes',
    async (geometry, { host, directory, skip, onTestFinished }) => {
      fs.writeFileSync(join(directory, 'image'), image(geometry));
      const options = ['--find', '--show', '--sector-size', `${geometry.sectorBytes}`];
      const device = spawnSync('losetup', [...options, join(directory, 'image')], {
        encoding: 'utf8',
      }).stdout?.trim();
      skip(!device, 'a loop device needs root and losetup');
      onTestFinished(() => void spawnSync('losetup', ['--detach', device]));
      const volumes = [[dirname(device), basename(device)]] as const;
      const hold = await acquire(host({ volumes }));
      expect([hold.caveat, await (await host({ volumes })).outcome()]).toEqual([
        undefined,
        'HeldElsewhere',
      ]);
      await giveUp(hold);
      expect((await acquire(host({ volumes }))).token).toBe(2);
    },
  );
});

describe('what is not a sound lease', () => {
  const patch =
    (at: number, hex: string, reseal = true) =>
    (bytes: Buffer) => {
      bytes.write(hex, at, 'hex');
      if (reseal) bytes.writeUInt32LE(checksum(bytes.subarray(0, 168)), 168);
      return bytes;
    };
  const DAMAGE = {
    'a wrong magic': [patch(0, '00'), 'RecordDamaged', /magic/],
    'a wrong checksum': [patch(40, '09', false), 'RecordDamaged', /checksum/],
    'a wrong geometry': [patch(8, '20'), 'RecordDamaged', /geometry/],
    'an unknown flag': [patch(8, '18'), 'RecordTooNew', /flags/],
    'an unknown version': [patch(4, '05'), 'RecordTooNew', /version/],
    'a short file': [(bytes: Buffer) => bytes.subarray(0, 8192), 'RecordDamaged', /cut short/],
    'an empty file': [() => Buffer.alloc(0), 'RecordDamaged', /cut short/],
    'other data': [(bytes: Buffer) => bytes.fill('data'), 'RecordDamaged', /magic/],
  } as const;
  const cases = Object.keys(DAMAGE).flatMap((what) =>
    [SPACE, LEASE].map((file) => ({ what, file })),
  );

  test.for(cases)(
    '$what in $file is named, and nothing is written',
    async ({ what, file }, { host, directory }) => {
      const [damage, reason, message] = DAMAGE[what as keyof typeof DAMAGE];
      await (
        await (await host()).driver.contend((await host()).target, (await host()).request)
      ).close();
      fs.writeFileSync(join(directory, file), damage(fs.readFileSync(join(directory, file))));
      const contents = () =>
        fs
          .readdirSync(directory)
          .map((it) => fs.readFileSync(join(directory, it), 'latin1'))
          .join();
      const before = contents();
      const refusal = { reason, message: expect.stringMatching(message) };
      await expect((await host()).outcome()).rejects.toMatchObject(refusal);
      expect(contents() === before).toBe(true);
    },
  );
});
