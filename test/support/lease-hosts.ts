import { test as base } from 'vitest';
import type { LockRequest } from '../../locks/drivers/driver.ts';
import { leaseDriver } from '../../locks/drivers/lease/driver.ts';
import type { LeaseHold } from '../../locks/drivers/lease/hold.ts';
import { lockFilesOf } from '../../locks/lock-key.ts';
import { DiskLocker } from './disk-locker.ts';
import { type Indirection, inLockspace } from './lockspace-locker.ts';
import { scratchDirectory } from './scratch.ts';

export const LEASE = lockFilesOf('key').lease;
export const only = (hostId: number): Where => ({ hostIds: { first: hostId, last: hostId } });

export type Where = Partial<Indirection> & { precautions?: boolean };
type Host = (where?: Where, request?: Partial<LockRequest>) => Promise<DiskLocker>;

/** Each `host()` is another host, which wants the lease `key` in the lockspace `directory`. */
export const test = base.extend<{ directory: string; host: Host }>({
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

export const acquire = async (locker: Promise<DiskLocker>): Promise<LeaseHold> =>
  (await (await locker).acquire()) as LeaseHold;
