// Owners come and go on a few locks of both drivers. What do they leave behind?
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ResourceSpec } from '../../../locks/keeper/protocol.ts';
import { cgroupDirectory, cgroupMounts, cgroupPaths } from '../../../locks/linux/cgroup.ts';
import { HIERARCHIES } from '../../../locks/linux/enclosure.ts';
import { until } from '../../cluster/exec.ts';
import type { Figure } from '../bench.ts';
import { CGROUP_PREFIX, KeeperHost, lockOn } from '../keeper-host.ts';
import { type Row, round } from '../rows.ts';
import { nowMs, sum } from '../sampling.ts';
import { anonymousMb, descriptors } from '../usage.ts';

/** Between the owners of one lane. A kubelet is far slower. */
const REST_MS = 1_000;
const SETTLE_MS = 2_000;
/** The heap grows and shrinks by about this much with no leak. */
const MEMORY_SLACK_MB = 5;

function ownersCgroups(): number {
  const mounts = cgroupMounts(readFileSync('/proc/self/mountinfo', 'utf8'));
  const paths = cgroupPaths(readFileSync('/proc/self/cgroup', 'utf8'));
  return HIERARCHIES.flatMap((hierarchy) => {
    const [mount, path] = [mounts.get(hierarchy), paths.get(hierarchy)];
    const parent = mount && path !== undefined ? cgroupDirectory(mount, path) : undefined;
    return parent === undefined ? [] : readdirSync(parent);
  }).filter((name) => name.startsWith(CGROUP_PREFIX)).length;
}

/** Two lanes for each lock, so that some owners have to wait. */
async function churn(
  host: KeeperHost,
  locks: readonly ResourceSpec[],
  seconds: number,
): Promise<Readonly<{ owners: number; leastMb: number }>> {
  const untilMs = nowMs() + seconds * 1000;
  let [owners, leastMb] = [0, Infinity];
  const lane = async (lock: ResourceSpec): Promise<void> => {
    do {
      await host.end(await host.owner([lock]));
      owners++;
      leastMb = Math.min(leastMb, anonymousMb(host.pids));
      await sleep(Math.min(2 * REST_MS * Math.random(), Math.max(0, untilMs - nowMs())));
    } while (nowMs() < untilMs);
  };
  await Promise.all([...locks, ...locks].map(lane));
  return { owners, leastMb };
}

export const leaks: Figure = {
  name: 'churn',
  group: 'node',
  async measure(bench) {
    const host = await KeeperHost.start(bench);
    const locks = (['fcntl', 'lease'] as const).map((driver) =>
      lockOn(bench.directory(), { driver }),
    );
    const folders = [host.runDirectory, ...locks.map(({ location }) => location.directory)];
    const counters = {
      descriptors: () => descriptors(host.pids),
      cgroups: ownersCgroups,
      files: () => sum(folders.map((it) => readdirSync(it, { recursive: true }).length)),
    };
    const seconds = bench.seconds({ short: 2, normal: 120, long: 1200 });
    const first = await churn(host, locks, seconds / 4);
    // The watchdog closes its copies a moment after a release, and nothing tells when.
    await sleep(bench.pick({ short: 100, normal: SETTLE_MS }));
    const before = Object.entries(counters).map(([name, count]) => ({ name, count, was: count() }));
    const [second, third, last] = [
      await churn(host, locks, seconds / 4),
      await churn(host, locks, seconds / 4),
      await churn(host, locks, seconds / 4),
    ];
    const isClean = (): boolean => before.every(({ count, was }) => count() <= was);
    await until('the last owner to be gone', isClean, SETTLE_MS).catch(() => {});
    const quarters = [first, second, third, last];
    const size = `${sum(quarters.map((it) => it.owners))} owners in ${seconds} s`;
    return [
      {
        name: 'churn-memory',
        value: last.leastMb - third.leastMb,
        target: MEMORY_SLACK_MB,
        unit: 'MB',
        detail: `${size}; least in each quarter ${quarters.map((it) => round(it.leastMb)).join(', ')} MB`,
      },
      ...before.map(
        ({ name, count, was }): Row => ({
          name: `churn-${name}`,
          value: count() - was,
          target: 0,
          unit: 'more',
        }),
      ),
    ];
  },
};
