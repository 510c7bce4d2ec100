import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { SECTOR_BYTES } from '../../locks/disk.ts';
import type { LockDriver, LockRequest, Target } from '../../locks/drivers/driver.ts';
import { decodeHeader, recordName } from '../../locks/drivers/header.ts';
import { allDrivers } from '../../locks/drivers/registry.ts';
import { currentBootId } from '../../locks/host.ts';
import { withLockspace } from '../../locks/keeper/indirect.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import { linuxRuntime } from '../../locks/linux/runtime.ts';
import { explain } from '../../locks/lock-error.ts';
import { FAILOVER_AFTER_DEFAULT_MS } from '../../locks/timing.ts';
import type { Place } from './place.ts';
import { hostSettings } from './settings.ts';

export const runtime = linuxRuntime();

/** A record that names no known driver is left to fcntl, which says what is wrong with it. */
async function driverInHeader({ volume, file }: Target): Promise<'fcntl' | 'lease'> {
  const record = await volume.open(recordName(file), 'read');
  if (!record) return 'fcntl';
  const header = await record.read(0, SECTOR_BYTES).finally(() => record.close());
  return decodeHeader(header)?.driver === 'lease' ? 'lease' : 'fcntl';
}

/** Goes to the disk itself, with no keeper. */
export async function onDisk<T>(
  place: Place,
  use: (driver: LockDriver, target: Target) => Promise<T>,
): Promise<T> {
  try {
    const target = withLockspace(await openTarget(place.location), place.lockspace, openTarget);
    try {
      return await use(allDrivers(runtime)[place.driver ?? (await driverInHeader(target))], target);
    } finally {
      await target.volume.close();
    }
  } catch (error) {
    throw explain(error, place.name);
  }
}

/** For a grant that lasts a moment and guards no process, so that it needs no keeper. */
export function briefRequest(purpose: string): LockRequest {
  const name = `disklock ${purpose} (pid ${process.pid})`;
  return {
    identity: { name, node: hostname(), hostId: randomUUID(), bootId: currentBootId() },
    mode: 'exclusive',
    failoverAfterMs: FAILOVER_AFTER_DEFAULT_MS,
    takeover: 'Manual',
    trustedFilesystems: hostSettings(process.env).trustedFilesystems,
    hasStopped: () => false,
  };
}
