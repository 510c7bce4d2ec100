import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import type { DiskLock } from '../../crds/disk-lock.ts';
import type { LockNode, PodReport } from '../../crds/lock-node.ts';
import type { Client } from '../../kube/client.ts';
import type { Informer } from '../../kube/informer.ts';
import { keyOf } from '../../kube/resources.ts';
import { aborted } from '../../kube/waiting.ts';
import { WorkQueue } from '../../kube/work-queue.ts';
import { askedLockKeys, Caches, lockKeysOf, reportsOf } from './caches.ts';
import type { Context } from './context.ts';
import { reconcileDiskLock } from './disk-lock.ts';
import { Events } from './events.ts';
import { reconcileLockNode } from './lock-node.ts';
import { reconcilePod } from './pod.ts';

type Queues = Readonly<{ locks: WorkQueue; pods: WorkQueue; nodes: WorkQueue }>;
type Reconciler = (context: Context, key: string, signal: AbortSignal) => Promise<void>;

const CONCURRENCY = 8;

/** Runs the three controllers for one term of leadership. */
export async function runControllers(
  client: Client,
  locks: Informer<DiskLock>,
  log: Logger,
  term: AbortSignal,
): Promise<void> {
  const caches = new Caches(client, locks, log);
  const context: Context = { client, caches, events: new Events(client, log) };
  const queue = (controller: string, reconcile: Reconciler): WorkQueue =>
    new WorkQueue((key, signal) => reconcile(context, key, signal), log.child({ controller }), {
      concurrency: CONCURRENCY,
    });
  const queues: Queues = {
    locks: queue('DiskLock', reconcileDiskLock),
    pods: queue('Pod', reconcilePod),
    nodes: queue('LockNode', reconcileLockNode),
  };
  const unsubscribe = route(caches, queues);
  const watching = caches.run(term);
  // Acting on half-filled caches would call held locks free.
  await Promise.race([caches.synced(), aborted(term)]);
  for (const key of locks.keys()) queues.locks.add(key);
  await Promise.all([watching, ...Object.values(queues).map((it) => it.run(term))]);
  unsubscribe();
}

/** Turns each change into the keys it can affect. Returns how to leave the shared DiskLock cache. */
function route(caches: Caches, queues: Queues): () => void {
  const touchReports = (reports: readonly PodReport[]): void => {
    for (const report of reports) {
      queues.pods.add(keyOf(report));
      for (const key of lockKeysOf(report)) queues.locks.add(key);
    }
  };
  const touchNodesBlockedBy = (lockNode: LockNode | undefined): void => {
    const hostId = lockNode?.status?.hostId;
    for (const name of hostId ? caches.nodesBlockedByHost(hostId) : []) queues.nodes.add(name);
  };
  caches.lockNodes.subscribe((name, before, after) => {
    queues.nodes.add(name);
    touchReports([...changedReports(before, after), ...changedReports(after, before)]);
    touchNodesBlockedBy(before);
    touchNodesBlockedBy(after);
  });
  caches.nodes.subscribe((name, before, after) => {
    if (isDeepStrictEqual(before, after)) return;
    queues.nodes.add(name);
    touchReports(reportsOf(caches.lockNodes.get(name)));
    touchNodesBlockedBy(caches.lockNodes.get(name));
  });
  caches.pods.subscribe((key, before, after) => {
    queues.pods.add(key);
    const asked = [before, after].flatMap((pod) => (pod ? askedLockKeys(pod) : []));
    for (const lockKey of asked) queues.locks.add(lockKey);
  });
  return caches.locks.subscribe((key, before, after) => {
    queues.locks.add(key);
    if (before?.status?.breakToken === after?.status?.breakToken) return;
    for (const name of caches.nodesReportingLock(key)) queues.nodes.add(name);
  });
}

/** The entries of one report that the other lacks or has differently. */
function changedReports(one: LockNode | undefined, other: LockNode | undefined): PodReport[] {
  const others = new Map(reportsOf(other).map((report) => [report.uid, report]));
  return reportsOf(one).filter((report) => !isDeepStrictEqual(report, others.get(report.uid)));
}
