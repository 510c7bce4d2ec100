// What it costs to hold a lock among many others: hosts in its lockspace, or waiters.
import { writeFileSync } from 'node:fs';
import {
  blankLockspace,
  encodeDelta,
  NO_EVENT,
} from '../../../locks/drivers/lease/format/delta.ts';
import { HOST_ID_MAX, SMALL_SECTORS } from '../../../locks/drivers/lease/format/geometry.ts';
import { blankResource } from '../../../locks/drivers/lease/format/resource.ts';
import type { DriverName } from '../../../locks/terms.ts';
import type { Bench, Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { LeaseFile } from '../peers/sanlock.ts';
import { type Row, round } from '../rows.ts';
import { inParallel, range } from '../sampling.ts';
import { type Cost, costOver, lateRenewals } from './watching.ts';

/** The others are records on the disk, as joined sanlock hosts leave them. They do no I/O. */
function crowdedImage(others: number): Buffer {
  const format = { geometry: SMALL_SECTORS, spaceName: 'LS' };
  const space = blankLockspace(format, 10);
  for (const index of range(others)) {
    const host = { hostId: index + 1, hostName: `host-${index + 1}`, generation: 1, timestamp: 1 };
    const rest = { ioTimeoutSeconds: 10, event: NO_EVENT, notified: [], note: undefined };
    encodeDelta(format, { ...host, ...rest }).copy(space, index * SMALL_SECTORS.sectorBytes);
  }
  const leases = ['R1', 'R2'].map((resourceName) => blankResource({ ...format, resourceName }));
  return Buffer.concat([space, ...leases]);
}

const describe = ({ diskKbPerSecond, corePercent }: Cost): string =>
  `${round(diskKbPerSecond)} kB/s and ${round(corePercent)} % of a core`;

export const manyHosts: Figure = {
  name: 'hosts',
  group: 'node',
  async measure(bench) {
    const holdAmong = async (hosts: number): Promise<KeeperHost> => {
      const [host, file] = [await KeeperHost.start(bench), new LeaseFile(bench)];
      writeFileSync(file.path, crowdedImage(hosts - 1), { flush: true });
      await host.owner([
        { ...file.ours, ...bench.pick({ short: { failoverAfterMs: 5_000 }, normal: {} }) },
      ]);
      return host;
    };
    const [few, many] = [await holdAmong(HOST_ID_MAX / 10), await holdAmong(HOST_ID_MAX)];
    const seconds = bench.pick({ short: 1, normal: 30 });
    const [small, large] = await Promise.all([
      costOver(seconds, few.pids),
      costOver(seconds, many.pids),
    ]);
    const detail = `${describe(small)} among ${HOST_ID_MAX / 10} hosts, ${describe(large)} among ${HOST_ID_MAX}`;
    // sanlock reads the whole lockspace at each renewal, which by default is every 20 s.
    const target = round(SMALL_SECTORS.areaBytes / 20_000);
    return [{ name: 'hosts-idle-io', value: large.diskKbPerSecond, target, unit: 'kB/s', detail }];
  },
};

async function besiege(bench: Bench, driver: DriverName): Promise<Row[]> {
  const lock = lockOn(bench.directory(), { driver });
  const host = await KeeperHost.start(bench);
  await host.owner([lock]);
  const few = bench.pick({ short: 1, normal: 10 });
  const seconds = bench.pick({ short: 0.5, normal: 12 });
  // On the holder's own keeper, where they compete for its threads as well as for the disk.
  const addWaiters = (count: number): Promise<void> =>
    inParallel(4, range(count), () => host.owner([lock], 'waiting'));
  await addWaiters(few);
  const small = await costOver(seconds, host.pids);
  await addWaiters(9 * few);
  const [large, late] = await Promise.all([
    costOver(seconds, host.pids),
    lateRenewals(`waiters-${driver}-late`, host, { seconds, lockCount: 1 }),
  ]);
  await host.powerOff();
  const value = large.diskKbPerSecond / Math.max(small.diskKbPerSecond, 1);
  const detail = `${describe(small)} with ${few} waiters, ${describe(large)} with ${10 * few}`;
  return [late, { name: `waiters-${driver}-io-growth`, value, target: 10, unit: '×', detail }];
}

export const manyWaiters: Figure = {
  name: 'waiters',
  group: 'node',
  measure: async (bench) => [
    ...(await besiege(bench, 'fcntl')),
    ...(await besiege(bench, 'lease')),
  ],
};
