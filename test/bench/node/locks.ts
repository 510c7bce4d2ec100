// One keeper and watchdog with many locks. The figure `sidecar` adds the third process.
import { spawn } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import type { Bench, Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { round } from '../rows.ts';
import { inParallel, range, timed } from '../sampling.ts';
import { anonymousMb, pssMb } from '../usage.ts';
import { type Cost, costOver, lateRenewals } from './watching.ts';

type Loaded = Cost &
  Readonly<{ host: KeeperHost; startMs: number; pssMb: number; anonymousMb: number }>;

async function load(bench: Bench, owners: number, locksEach: number): Promise<Loaded> {
  const [host, parent] = [await KeeperHost.start(bench), bench.directory()];
  const start = (owner: number): Promise<string> =>
    host.owner(
      range(locksEach).map((index) => {
        const directory = join(parent, `${owner}-${index}`);
        mkdirSync(directory);
        return lockOn(directory, { name: `lock-${index}` });
      }),
    );
  const startMs = await timed(() => inParallel(4, range(owners), start));
  // The first renewals compile their code, and free the memory of the acquires.
  await costOver(bench.pick({ short: 0, normal: 30 }), host.pids);
  const cost = await costOver(bench.pick({ short: 1, normal: 30 }), host.pids);
  return { ...cost, host, startMs, pssMb: pssMb(host.pids), anonymousMb: anonymousMb(host.pids) };
}

function keepCoresBusy(bench: Bench): void {
  for (const _ of range(availableParallelism())) {
    // It ends by itself if this process is killed.
    const child = spawn('sh', ['-c', 'while kill -0 $PPID; do :; done'], { stdio: 'ignore' });
    bench.defer(() => void child.kill());
  }
}

export const manyLocks: Figure = {
  name: 'locks',
  group: 'node',
  async measure(bench) {
    // About as many pods as a kubelet allows, with one lock each and then with ten.
    const few = bench.pick({ short: 5, normal: 100 });
    const many = 10 * few;
    const small = await load(bench, few, 1);
    await small.host.powerOff();
    const large = await load(bench, few, 10);
    keepCoresBusy(bench);
    const seconds = bench.seconds({ short: 1, normal: 60, long: 600 });
    const late = await lateRenewals('locks-late', large.host, { seconds, lockCount: many });
    const both = (of: (it: Loaded) => number, unit: string): string =>
      `${round(of(small))} ${unit} with ${few} locks, ${round(of(large))} ${unit} with ${many}`;
    const perLockKb = (1000 * (large.anonymousMb - small.anonymousMb)) / (many - few);
    return [
      { ...late, detail: `${many} locks, all cores busy, ${late.detail}` },
      {
        name: 'locks-cpu',
        value: small.corePercent,
        target: 2,
        unit: '% of a core',
        detail: `${both((it) => it.corePercent, '%')}; disk ${both((it) => it.diskKbPerSecond, 'kB/s')}`,
      },
      {
        name: 'locks-memory-each',
        value: perLockKb,
        target: 20,
        unit: 'kB',
        detail: `PSS ${both((it) => it.pssMb, 'MB')}`,
      },
      {
        name: 'locks-start-growth',
        value: large.startMs / small.startMs,
        target: 10,
        unit: '×',
        detail: both((it) => it.startMs / 1000, 's'),
      },
    ];
  },
};
