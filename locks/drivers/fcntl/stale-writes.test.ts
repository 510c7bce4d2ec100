import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DiskLocker, FAILOVER_AFTER_MS, giveUp } from '../../../test/support/disk-locker.ts';
import { scratchDirectory } from '../../../test/support/scratch.ts';
import { fcntlDriver } from './driver.ts';
import { placeSchema } from './hold.ts';
import { LOCK_BYTE } from './record.ts';

test('a slot rests for 29 grants, in which a late write of its last user harms nobody', async (context) => {
  const directory = scratchDirectory(context);
  const locker = await DiskLocker.open(context, fcntlDriver, { directory });
  const indexes: number[] = [];
  for (let grants = 0; grants < 100; grants++) {
    const hold = await locker.acquire();
    const { index } = placeSchema.parse(hold.saved);
    expect(indexes.slice(-29)).not.toContain(index);
    indexes.push(index);
    await giveUp(hold);
  }
});

test('a late renewal does not bring back a promise to cover pending writes', async (context) => {
  const directory = scratchDirectory(context);
  const open = () => DiskLocker.open(context, fcntlDriver, { directory });
  const record = join(directory, '.disklock');
  const hold = await (await open()).acquire();
  await hold.renew(true);
  const late = readFileSync(record);
  await hold.renew(false);
  await hold.close();
  writeFileSync(record, late, { flag: 'r+' });

  const waiter = await open();
  await waiter.watchFor(FAILOVER_AFTER_MS + 1);
  expect(await waiter.outcome()).toBe('TakeoverUnsafe');
});

test('a paused holder learns of its successor though an older record was put back', async (context) => {
  const directory = scratchDirectory(context);
  const open = () => DiskLocker.open(context, fcntlDriver, { directory });
  const record = join(directory, '.disklock');
  const [paused, successor] = [await open(), await open()];
  const hold = await paused.acquire();
  const backup = readFileSync(record);
  // The server drops its lock.
  await hold.files[0]!.unlock(LOCK_BYTE);
  await successor.watchFor(FAILOVER_AFTER_MS + 1);
  await giveUp(await successor.acquire());
  writeFileSync(record, backup, { flag: 'r+' });

  paused.skip(FAILOVER_AFTER_MS + 1);
  expect(await hold.renew(true)).toMatchObject({ why: { reason: 'LockTaken' } });
});
