import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { describe, expect } from 'vitest';
import { giveUp } from '../../../test/support/disk-locker.ts';
import { acquire, LEASE, only, test, type Where } from '../../../test/support/lease-hosts.ts';
import { SystemError } from '../../system-error.ts';
import { LOCKSPACE_NAME_DEFAULT as SPACE } from '../lockspace.ts';
import { blankLockspace } from './format/delta.ts';
import { checksum } from './format/fields.ts';
import {
  COMPACT,
  GEOMETRIES,
  type Geometry,
  LARGE_SECTORS,
  MIB,
  SMALL_SECTORS,
} from './format/geometry.ts';
import { blankResource } from './format/resource.ts';

function image(geometry: Geometry) {
  const format = { geometry, spaceName: 'LS' };
  const leases = ['other', 'key'].map((resourceName) => blankResource({ ...format, resourceName }));
  return Buffer.concat([blankLockspace(format, 1), ...leases]);
}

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

  test('a smaller volume of a quorum is written only under host ids that fit it', async ({
    host,
    directory,
  }) => {
    const geometries = { large: SMALL_SECTORS, twin: SMALL_SECTORS, small: COMPACT };
    const volumes = Object.entries(geometries).map(([name, geometry]) => {
      fs.writeFileSync(join(directory, name), image(geometry));
      return [directory, name] as const;
    });
    await giveUp(await acquire(host({ volumes, ...only(1) })));
    const small = fs.readFileSync(join(directory, 'small'));
    // It comes back only after the host id was chosen.
    let isOut = true;
    const before: Where['before'] = ({ name, kind }) => {
      if (kind === 'write') isOut = false;
      if (name === 'small' && isOut) throw new SystemError('EIO', kind);
    };
    await giveUp(await acquire(host({ volumes, before, ...only(300) })));
    expect(fs.readFileSync(join(directory, 'small')).equals(small)).toBe(true);
    for (const token of [3, 4]) {
      const hold = await acquire(host({ volumes }));
      expect(hold.token).toBe(token);
      await giveUp(hold);
    }
    expect(await (await host({ volumes: volumes.slice(2) })).outcome()).toBe('granted');
  });

  test('a lockspace and a lease are found at their offsets', async ({ host, directory }) => {
    const bytes = image(SMALL_SECTORS);
    const data = Buffer.alloc(MIB, 'data');
    fs.writeFileSync(join(directory, 'image'), Buffer.concat([data, bytes]));
    fs.writeFileSync(
      join(directory, 'leases'),
      Buffer.concat([bytes.subarray(MIB), Buffer.alloc(MIB)]),
    );
    const outcome = async (where: Where) =>
      (await host({ volumes: [[directory, 'image']], offset: MIB, ...where })).outcome();
    expect(await outcome({})).toBe('granted');
    expect(await outcome({ resource: { offset: 3 * MIB } })).toBe('HeldElsewhere');
    const beside = (offset: number) => outcome({ resource: { file: 'leases', offset } });
    expect([await beside(MIB), await beside(MIB)]).toEqual(['granted', 'HeldElsewhere']);
    await expect(beside(0)).rejects.toThrow('it is the lease LS:other, not LS:key');
    await expect(beside(2 * MIB)).rejects.toThrow('resource write');
    await expect(outcome({ offset: 0 })).rejects.toThrow('magic');
    expect(fs.readFileSync(join(directory, 'image')).subarray(0, MIB).equals(data)).toBe(true);
  });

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
      const { driver, target, request } = await host();
      await (await driver.contend(target, request)).close();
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
