// The operator with many DiskLocks and LockNodes, at one size and at a tenth of it.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { V1Pod } from '@kubernetes/client-node';
import * as z from 'zod';
import { podsAs } from '../../../kube/resources.ts';
import { pathOf } from '../../cluster/api.ts';
import { type Cluster, SYSTEM_NAMESPACE } from '../../cluster/cluster.ts';
import { progress, until } from '../../cluster/exec.ts';
import type { Space } from '../../e2e/support/space.ts';
import type { Bench, Figure } from '../bench.ts';
import { type Row, round, spreadOf } from '../rows.ts';
import { interleave, sum, timed } from '../sampling.ts';
import { megabytesIn } from '../usage.ts';
import { Fleet, LOCKS_PER_NODE } from './fleet.ts';
import { openSpace } from './pods.ts';
import { pidsOf } from './processes.ts';

const SELECTOR = 'app.kubernetes.io/component=operator';

/** The fleet's DiskLocks are all in `crowded`. `sparse` has one. */
type Spaces = Readonly<{ crowded: Space; sparse: Space }>;

const replicas = (cluster: Cluster): Promise<V1Pod[]> =>
  cluster.list('pods', SYSTEM_NAMESPACE, SELECTOR);

/** Ends once the new replicas are ready, and their leader has shown a change. */
async function restart(cluster: Cluster, fleet: Fleet): Promise<void> {
  const old = (await replicas(cluster)).map((it) => it.metadata?.uid);
  const query = new URLSearchParams({ labelSelector: SELECTOR }).toString();
  await cluster.api('DELETE', `${pathOf('pods', SYSTEM_NAMESPACE)}?${query}`);
  const isNew = (pod: V1Pod): boolean =>
    !old.includes(pod.metadata?.uid) && pod.status?.containerStatuses?.[0]?.ready === true;
  await until('the new operator', async () => {
    const pods = await replicas(cluster);
    return pods.length === old.length && pods.every(isNew);
  });
  await fleet.change();
}

/** Of the greatest of its pods, since that started. */
async function peakMb(cluster: Cluster, part: 'operator' | 'sidecar'): Promise<number> {
  const pods = await cluster.list('pods', SYSTEM_NAMESPACE, `app.kubernetes.io/component=${part}`);
  const pids = pods.flatMap((it) =>
    pidsOf(it.metadata?.uid ?? 'none', `/opt/disklock/${part}.mjs`),
  );
  if (pids.length === 0) throw new Error(`The ${part}'s processes cannot be seen here.`);
  return Math.max(
    ...pids.map((pid) => megabytesIn(readFileSync(`/proc/${pid}/status`, 'utf8'), 'VmHWM')),
  );
}

/** By the API server's own count, which includes writes that change nothing. */
async function writesSoFar(cluster: Cluster): Promise<number> {
  const lines = ((await cluster.api('GET', '/metrics')) ?? '').split('\n');
  const counts = lines
    .filter((line) => line.startsWith('apiserver_request_total{'))
    .filter((line) => /group="disklock\.io"|resource="pods"/.test(line))
    .filter((line) => !/verb="(GET|LIST|WATCH)"/.test(line))
    .map((line) => Number(line.split(' ').at(-1)));
  if (counts.length === 0) throw new Error('The API server does not count its requests.');
  return sum(counts);
}

/** A dry run, so the time has no write to etcd in it. */
function createMs(
  fleet: Fleet,
  space: Space,
  claim: string,
  locks: string | null,
): Promise<number> {
  const body = space.writerPod('pod', { claim, locks });
  const { namespace } = space;
  return timed(() => fleet.client.rehearse(podsAs(z.unknown()), { namespace }, { body }));
}

async function admission(fleet: Fleet, space: Space, rounds: number): Promise<Row> {
  const samples = await interleave(
    { rounds, warmUp: rounds },
    {
      ours: () => createMs(fleet, space, 'data', 'data'),
      peer: () => createMs(fleet, space, 'plain', null),
    },
  );
  const [ours, peer] = [spreadOf('locked', samples.ours), spreadOf('no lock', samples.peer)];
  const detail = "our p99 less the peer's median";
  const value = ours.p99 - peer.median;
  return { name: 'admission', value, target: 20, unit: 'ms', ours, peer, detail };
}

/** The API server runs the policies for `unlockedPods` with each DiskLock of the pod's namespace. */
async function crowdedAdmission(fleet: Fleet, { crowded, sparse }: Spaces): Promise<Row> {
  const samples = await interleave(
    { rounds: 3 },
    {
      ours: () => createMs(fleet, crowded, 'plain', null),
      peer: () => createMs(fleet, sparse, 'plain', null),
    },
  );
  const [ours, peer] = [spreadOf('crowded', samples.ours), spreadOf('sparse', samples.peer)];
  const detail = 'added to any pod in the one namespace that has them all';
  const value = ours.median - peer.median;
  return { name: 'admission-crowded', value, target: 20, unit: 'ms', ours, peer, detail };
}

async function survey(
  bench: Bench,
  cluster: Cluster,
  spaces: Spaces,
  fleet: Fleet,
): Promise<Row[]> {
  const restartMs = await timed(() => restart(cluster, fleet));
  const seconds = bench.pick({ short: 1, normal: 20 });
  const before = await writesSoFar(cluster);
  await sleep(seconds * 1000);
  const writes = (await writesSoFar(cluster)) - before;
  const rounds = bench.pick({ short: 4, normal: 200 });
  const { changes } = await interleave({ rounds }, { changes: () => timed(() => fleet.change()) });
  const ours = spreadOf('status', changes);
  return [
    { name: 'restart', value: restartMs / 1000, target: 30, unit: 's' },
    { name: 'idle-writes', value: writes, target: 0, unit: 'writes', detail: `in ${seconds} s` },
    { name: 'status', value: ours.p99, target: 1000, unit: 'ms', ours },
    await admission(fleet, spaces.sparse, rounds),
    await crowdedAdmission(fleet, spaces),
    {
      name: 'memory',
      value: await peakMb(cluster, 'operator'),
      target: 300,
      unit: 'MB',
      detail: `peak RSS; a sidecar's is ${round(await peakMb(cluster, 'sidecar'))} MB`,
    },
  ];
}

export const operator: Figure = {
  name: 'operator',
  group: 'cluster',
  async measure(bench) {
    const { cluster, space: crowded } = await openSpace(bench);
    const { space: sparse } = await openSpace(bench);
    await sparse.disk();
    const fleet = bench.use(new Fleet(cluster, crowded.namespace));
    const rows: Row[] = [];
    for (const nodeCount of bench.pick({ short: [2], normal: [50, 500] })) {
      progress(`Growing to ${nodeCount} nodes...`);
      await fleet.growTo(nodeCount);
      for (const row of await survey(bench, cluster, { crowded, sparse }, fleet)) {
        rows.push({ ...row, name: `operator-${nodeCount * LOCKS_PER_NODE}-${row.name}` });
      }
    }
    return rows;
  },
};
