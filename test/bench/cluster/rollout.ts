// The pause in which neither the old pod of a Deployment writes nor the new one.
import { setTimeout as sleep } from 'node:timers/promises';
import { GATE_COMMAND } from '../../../crds/names.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import { deploymentOf } from '../../e2e/support/manifests.ts';
import type { Space } from '../../e2e/support/space.ts';
import type { Figure } from '../bench.ts';
import { ratioRow, type Spread, spreadOf } from '../rows.ts';
import { interleave } from '../sampling.ts';
import { isGone, openSpace, stampingPod, wroteAtMs } from './pods.ts';
import { endedAtMs, pidsOf } from './processes.ts';

type Pod = Readonly<{ name: string; uid: string }>;
/** `shareMs` is from the end of the old pod's last process to the end of the new gate. */
type Rollout = Readonly<{ pauseMs: number; shareMs: number }>;

/** Each call of the result rolls the Deployment out again. */
async function deploy(
  cluster: Cluster,
  space: Space,
  name: 'locked' | 'plain',
): Promise<() => Promise<Rollout>> {
  const isLocked = name === 'locked';
  const disk = await (isLocked ? space.disk(name) : space.volume(name));
  let revision = 0;
  const apply = async (): Promise<Pod> => {
    const annotations = { revision: `${++revision}` };
    const pod = stampingPod(space, name, {
      claim: name,
      locks: isLocked ? name : null,
      annotations,
    });
    const strategy = { type: isLocked ? 'RollingUpdate' : 'Recreate' };
    await cluster.put('deployments', deploymentOf(pod, { strategy }), space.namespace);
    return until(`a new pod of ${name}`, async () => {
      const pods = await cluster.list('pods', space.namespace, `app=${name}`);
      // The old ReplicaSet may make another pod too, in place of one that is evicted.
      const { name: podName, uid } =
        pods.find((it) => it.metadata?.annotations?.revision === annotations.revision)?.metadata ??
        {};
      return podName !== undefined && uid !== undefined && { name: podName, uid };
    });
  };
  const gateEndedAtMs = async ({ uid }: Pod): Promise<number> => {
    const gate = await until('the gate', () => pidsOf(uid, GATE_COMMAND[1])[0]);
    return endedAtMs([gate]);
  };
  const isReady = (pod: Pod): Promise<boolean> =>
    until(
      `${pod.name} to be ready`,
      async () => (await space.pod(pod.name))?.status?.containerStatuses?.[0]?.ready,
    );
  let current = await apply();
  await isReady(current);
  return async () => {
    const old = current;
    // The kubelet looks at its containers once a second. Arrive anywhere within that.
    await sleep(1000 * Math.random());
    const replace = async (): Promise<number> => {
      current = await apply();
      return isLocked ? gateEndedAtMs(current) : NaN;
    };
    const [emptyAtMs, openAtMs] = await Promise.all([endedAtMs(pidsOf(old.uid)), replace()]);
    const firstAtMs = await wroteAtMs(disk, current.name, 'first');
    const pauseMs = firstAtMs - (await wroteAtMs(disk, old.name, 'last'));
    await Promise.all([isGone(space, old.name), isReady(current)]);
    return { pauseMs, shareMs: openAtMs - emptyAtMs };
  };
}

export const rollout: Figure = {
  name: 'rollout',
  group: 'cluster',
  async measure(bench) {
    const { cluster, space } = await openSpace(bench);
    const { locked, plain } = await interleave(
      { rounds: bench.run.rounds ?? bench.pick({ short: 1, normal: 30 }) },
      {
        locked: await deploy(cluster, space, 'locked'),
        plain: await deploy(cluster, space, 'plain'),
      },
    );
    const spread = (name: string, rollouts: Rollout[], field: keyof Rollout): Spread =>
      spreadOf(
        name,
        rollouts.map((it) => it[field]),
      );
    const peer = spread('Recreate', plain, 'pauseMs');
    return [
      ratioRow('rollout', 1.1, spread('locked', locked, 'pauseMs'), peer),
      ratioRow('rollout-share', 0.1, spread('locked', locked, 'shareMs'), peer),
    ];
  },
};
