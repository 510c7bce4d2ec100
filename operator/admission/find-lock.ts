import type { DiskLock } from '../../crds/disk-lock.ts';
import type { Client } from '../../kube/client.ts';
import type { Informer } from '../../kube/informer.ts';
import { diskLocks, keyOf } from '../../kube/resources.ts';
import type { FindLock } from './admit.ts';

/** Helm and GitOps tools apply custom resources just after the workloads that need them. */
const ARRIVAL_WAIT_MS = 2000;
const READ_TIMEOUT_MS = 3000;

/** Answers from the cache. Only the API server itself can say that a DiskLock does not exist. */
export function lockFinder(cache: Informer<DiskLock>, client: Client): FindLock {
  const arrival = (key: string): Promise<DiskLock | undefined> =>
    new Promise((resolve) => {
      const finish = (lock?: DiskLock): void => {
        clearTimeout(timer);
        unsubscribe();
        resolve(lock);
      };
      const timer = setTimeout(finish, ARRIVAL_WAIT_MS);
      const unsubscribe = cache.subscribe((changed, _before, after) => {
        if (changed === key && after !== undefined) finish(after);
      });
    });
  return async (ref) =>
    cache.get(keyOf(ref)) ??
    (await arrival(keyOf(ref))) ??
    client.get(diskLocks, ref, AbortSignal.timeout(READ_TIMEOUT_MS));
}
