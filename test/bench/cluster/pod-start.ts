// From the request that creates a pod to its first write, when its lock is free.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Disk } from '../../e2e/support/disk.ts';
import type { PodOptions } from '../../e2e/support/manifests.ts';
import type { Figure } from '../bench.ts';
import { ratioRow, spreadOf } from '../rows.ts';
import { interleave } from '../sampling.ts';
import { isGone, openSpace, stampingPod, wroteAtMs } from './pods.ts';

export const podStart: Figure = {
  name: 'pod-start',
  group: 'cluster',
  async measure(bench) {
    const { cluster, space } = await openSpace(bench);
    const [locked, plain] = [await space.disk(), await space.volume('plain')];
    let count = 0;
    const start = async (disk: Disk, options: PodOptions): Promise<number> => {
      const name = `pod-${++count}`;
      const pod = stampingPod(space, name, { ...options, node: cluster.nodes[0] });
      // The kubelet looks at its containers once a second. Arrive anywhere within that.
      await sleep(1000 * Math.random());
      const askedAtMs = Date.now();
      await cluster.put('pods', pod, space.namespace);
      const tookMs = (await wroteAtMs(disk, name, 'first')) - askedAtMs;
      await space.delete(name);
      await isGone(space, name);
      return tookMs;
    };
    const noOp = {
      name: 'no-op',
      image: cluster.testImage,
      imagePullPolicy: 'Never',
      command: ['true'],
    };
    const samples = await interleave(
      { rounds: bench.run.rounds ?? bench.pick({ short: 1, normal: 30 }), warmUp: 1 },
      {
        ours: () => start(locked, {}),
        peer: () => start(plain, { locks: null, claim: 'plain', spec: { initContainers: [noOp] } }),
      },
    );
    const peer = spreadOf('no-op init', samples.peer);
    return [ratioRow('pod-start', 1.15, spreadOf('locked', samples.ours), peer)];
  },
};
