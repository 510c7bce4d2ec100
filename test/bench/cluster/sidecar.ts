// The sidecar, the keeper and the watchdog of a node whose pods hold many locks.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SYSTEM_NAMESPACE } from '../../cluster/cluster.ts';
import { diskLock } from '../../e2e/support/manifests.ts';
import { daemonPid, readySidecar } from '../../e2e/support/node-probes.ts';
import type { Figure } from '../bench.ts';
import { costOver } from '../node/watching.ts';
import { round } from '../rows.ts';
import { inParallel, range } from '../sampling.ts';
import { anonymousMb, pssMb } from '../usage.ts';
import { openSpace, stampingPod, wroteAtMs } from './pods.ts';
import { pidBeside, pidsOf } from './processes.ts';

const LOCKS_PER_POD = 25;

export const wholeNode: Figure = {
  name: 'sidecar',
  group: 'cluster',
  async measure(bench) {
    const { cluster, space } = await openSpace(bench);
    const [node] = cluster.nodes;
    const disk = await space.volume();
    const pod = await cluster.get('pods', await readySidecar(cluster, node), SYSTEM_NAMESPACE);
    const [sidecar] = pidsOf(pod?.metadata?.uid ?? 'none', '/opt/disklock/sidecar.mjs');
    if (sidecar === undefined) throw new Error("The sidecar's process cannot be seen here.");
    const daemons = await Promise.all([daemonPid(node, 'keeper'), daemonPid(node, 'watchdog')]);
    const pids = [sidecar, ...daemons.map((pid) => pidBeside(sidecar, pid))];

    const startPod = async (index: number): Promise<void> => {
      const names = range(LOCKS_PER_POD).map((it) => `file-${index}-${it}`);
      for (const path of names) {
        writeFileSync(join(disk.folder, path), '');
        await cluster.put(
          'disklocks',
          diskLock(path, { claimName: 'data', path }),
          space.namespace,
        );
      }
      const name = `pod-${index}`;
      await cluster.put(
        'pods',
        stampingPod(space, name, { node, locks: names.join() }),
        space.namespace,
      );
      await wroteAtMs(disk, name, 'first');
    };
    const grow = async (
      indexes: number[],
    ): Promise<Readonly<{ core: number; pss: number[]; anonymous: number }>> => {
      await inParallel(4, indexes, startPod);
      await costOver(bench.pick({ short: 0, normal: 30 }), pids);
      const { corePercent: core } = await costOver(bench.pick({ short: 1, normal: 30 }), pids);
      return { core, pss: pids.map((pid) => pssMb([pid])), anonymous: anonymousMb(pids) };
    };
    const [fewPods, manyPods] = bench.pick<[number, number]>({ short: [1, 2], normal: [4, 40] });
    const small = await grow(range(fewPods));
    const large = await grow(range(manyPods).slice(fewPods));
    const [few, many] = [fewPods * LOCKS_PER_POD, manyPods * LOCKS_PER_POD];
    const parts = ({ pss }: typeof small): string => pss.map(round).join(' + ');
    return [
      {
        name: 'sidecar-memory',
        value: large.pss.reduce((all, it) => all + it),
        target: 150,
        unit: 'MB',
        detail: `PSS of sidecar, keeper, watchdog: ${parts(small)} with ${few} locks, ${parts(large)} with ${many}`,
      },
      {
        name: 'sidecar-memory-each',
        value: (1000 * (large.anonymous - small.anonymous)) / (many - few),
        target: 20,
        unit: 'kB',
      },
      {
        name: 'sidecar-cpu',
        value: small.core,
        target: 2,
        unit: '% of a core',
        detail: `with ${few} locks; ${round(large.core)} % with ${many}`,
      },
    ];
  },
};
