import { isDeepStrictEqual } from 'node:util';
import type { LockNodeSpec, PodReport } from '../crds/lock-node.ts';
import type { OwnerStatus } from '../locks/keeper/protocol.ts';
import { LockedPod } from './locked-pod.ts';
import type { NodeContext } from './node-context.ts';
import { planLocks, type Sources } from './plan.ts';
import { asksForLocks, lifeOf, type Pod, type PodName } from './pod.ts';

/** The caches of the API server's objects. */
export type ClusterView = Readonly<{
  /** Whether pods and DiskLocks have each been listed once. Before that, absence means nothing. */
  isSynced(): boolean;
  /** If it is bound to this node, or may be. */
  pod(name: PodName): Pod | undefined;
  sources(name: PodName): Sources;
  /** The pod has left the table. */
  forget(uid: string): void;
  /** Undefined while they are not known. */
  requests(): LockNodeSpec | undefined;
}>;

/** The node's locked pods: those that the API server lists, and those that only the keeper knows. */
export class PodTable {
  readonly #node: NodeContext;
  readonly #cluster: ClusterView;
  readonly #onReport: () => void;
  readonly #pods = new Map<string, LockedPod>();
  #isClosed = false;

  constructor(node: NodeContext, cluster: ClusterView, onReport: () => void) {
    this.#node = node;
    this.#cluster = cluster;
    this.#onReport = onReport;
  }

  /** A pod's object was added, changed or removed. */
  notePod(pod: Pod): void {
    const { uid, namespace, name } = pod.metadata;
    if (asksForLocks(pod)) this.#track({ uid, namespace, name });
    // A cache in the middle of an update could show a pod as missing.
    queueMicrotask(() => this.reconcile(uid));
  }

  noteStatus({ id, labels, phase, reason, message }: OwnerStatus): void {
    const { namespace, name } = labels;
    // The keeper may also serve commands of the host.
    if (namespace === undefined || name === undefined) return;
    this.#node.log.info({ pod: `${namespace}/${name}`, phase, reason, message }, 'locks changed');
    this.#track({ uid: id, namespace, name });
    this.reconcile(id);
  }

  reconcileWhere(isDue: (pod: LockedPod) => boolean): void {
    for (const [uid, pod] of this.#pods) if (isDue(pod)) this.reconcile(uid);
  }

  reconcile(uid: string): void {
    const locked = this.#pods.get(uid);
    if (locked === undefined || this.#isClosed) return;
    const { namespace, name } = locked.name;
    const cluster = this.#cluster;
    const before = locked.report;
    try {
      const pod = cluster.isSynced() ? cluster.pod(locked.name) : undefined;
      const [sources, requests] = [cluster.sources(locked.name), cluster.requests()];
      locked.reconcile({
        life: lifeOf(pod, cluster.isSynced()),
        pod,
        plan: pod && planLocks(pod, sources),
        sources,
        breaks: requests?.breaks.filter((it) => it.namespace === namespace) ?? [],
        handovers: requests && (requests.handovers ?? []),
      });
    } catch (error) {
      // One pod's trouble must not stop the others. The next sweep tries again.
      this.#node.log.error({ pod: `${namespace}/${name}`, err: error }, 'reconcile failed');
    }
    if (locked.progress === 'over') {
      this.#pods.delete(uid);
      cluster.forget(uid);
    }
    if (locked.progress === 'over' || !isDeepStrictEqual(before, locked.report)) this.#onReport();
  }

  reports(): PodReport[] {
    return [...this.#pods.values()].flatMap(({ report }) => report ?? []);
  }

  close(): void {
    this.#isClosed = true;
    for (const pod of this.#pods.values()) pod.close();
  }

  #track(name: PodName): void {
    if (!this.#pods.has(name.uid)) this.#pods.set(name.uid, new LockedPod(name, this.#node));
  }
}
