import { test } from 'vitest';
import { DiskLocker } from '../../../test/support/disk-locker.ts';
import { scratchDirectory } from '../../../test/support/scratch.ts';
import { conformance } from '../conformance.ts';
import { nopDriver } from './driver.ts';

conformance(nopDriver, false);

test('says that it protects nothing', async (context) => {
  const locker = await DiskLocker.open(context, nopDriver, {
    directory: scratchDirectory(context),
  });
  context.expect((await locker.acquire()).caveat?.message).toMatch(/^NO LOCK IS TAKEN/);
});
