import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DiskLocker, giveUp } from '../../test/support/disk-locker.ts';
import { inLockspace } from '../../test/support/lockspace-locker.ts';
import { scratchDirectory } from '../../test/support/scratch.ts';
import { fcntlDriver } from './fcntl/driver.ts';
import { leaseDriver } from './lease/driver.ts';
import { LOCKSPACE_NAME_DEFAULT } from './lockspace.ts';

describe.for([
  { name: 'a lease', first: leaseDriver, second: fcntlDriver },
  { name: 'an fcntl lock', first: fcntlDriver, second: leaseDriver },
])('while $name is held', ({ first, second }) => {
  test.for([false, true])('the other driver is refused (indirect: %s)', async (isFar, context) => {
    const directory = scratchDirectory(context);
    const open = (driver: typeof fcntlDriver) => {
      const used = isFar ? inLockspace(driver, { volumes: [directory] }) : driver;
      return DiskLocker.open(context, used, { directory });
    };
    await (await open(first)).acquire();
    const refusal = { reason: 'DriverMismatch' };
    await expect((await open(second)).acquire()).rejects.toMatchObject(refusal);
  });

  test('deleting the record does not let the other driver in', async (context) => {
    const directory = scratchDirectory(context);
    await (await DiskLocker.open(context, first, { directory })).acquire();
    rmSync(join(directory, '.disklock'));
    const rival = await DiskLocker.open(context, second, { directory });
    expect(await rival.outcome()).toBe('RecordReplaced');
  });
});

test('a directory of fcntl locks is refused once libvirt keeps leases in it', async (context) => {
  const directory = scratchDirectory(context);
  const driver = inLockspace(fcntlDriver, { volumes: [directory] });
  await giveUp(await (await DiskLocker.open(context, driver, { directory })).acquire());
  writeFileSync(join(directory, LOCKSPACE_NAME_DEFAULT), '');
  const next = await DiskLocker.open(context, driver, { directory });
  await expect(next.outcome()).rejects.toThrow('do not exclude each other');
});
