import { keyOf } from '../../../kube/resources.ts';
import type { WorkQueue } from '../../../kube/work-queue.ts';
import { type Caches, reportsOf } from '../caches.ts';
import { nodesOf } from './requests.ts';

type Queues = Readonly<Record<'handovers' | 'rollouts' | 'nodes', WorkQueue>>;

/** Returns how to leave the shared DiskLock cache. */
export function routeToHandovers(caches: Caches, queues: Queues): () => void {
  const touchPod = (key: string): void =>
    caches.handoversOfPod(key).forEach((it) => queues.handovers.add(it));
  caches.handovers.subscribe((key, before, after) => {
    queues.handovers.add(key);
    for (const name of [before, after].flatMap(nodesOf)) queues.nodes.add(name);
  });
  caches.lockNodes.subscribe((_name, before, after) => {
    for (const report of [before, after].flatMap(reportsOf)) touchPod(keyOf(report));
  });
  caches.pods.subscribe((key) => {
    touchPod(key);
    queues.rollouts.add(key);
  });
  return caches.locks.subscribe((key) =>
    caches.podsAskingFor(key).forEach((it) => queues.rollouts.add(it)),
  );
}
