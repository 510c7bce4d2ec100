import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { V1Pod } from '@kubernetes/client-node';
import type { Cluster } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import type { Disk } from '../../e2e/support/disk.ts';
import type { PodOptions } from '../../e2e/support/manifests.ts';
import { Space } from '../../e2e/support/space.ts';
import type { Bench } from '../bench.ts';

export async function openSpace(bench: Bench): Promise<{ cluster: Cluster; space: Space }> {
  const cluster = await bench.run.cluster();
  return { cluster, space: bench.adopt(await Space.create(cluster), (it) => it.remove()) };
}

const STAMPS = `trap ': >"/data/$POD.last"; exit' TERM; : >"/data/$POD.first"; sleep 86400 & wait`;

/** Writes once as it starts, and once as it is stopped. */
export function stampingPod(space: Space, name: string, options: PodOptions): V1Pod {
  const container = { command: ['sh', '-c', STAMPS], ...options.container };
  return space.writerPod(name, { ...options, container });
}

/** By the wall clock, which the nodes share with us. */
export async function wroteAtMs(disk: Disk, pod: string, which: 'first' | 'last'): Promise<number> {
  const path = join(disk.folder, `${pod}.${which}`);
  await until(`the ${which} write of ${pod}`, () => existsSync(path));
  return statSync(path).mtimeMs;
}

export async function isGone(space: Space, pod: string): Promise<void> {
  await until(`${pod} to go`, async () => (await space.pod(pod)) === undefined);
}
