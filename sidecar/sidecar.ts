import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import type { DiskLock } from '../crds/disk-lock.ts';
import type { LockNode } from '../crds/lock-node.ts';
import type { Client } from '../kube/client.ts';
import { Informer } from '../kube/informer.ts';
import { diskLocks, keyOf, lockNodes, podsAs } from '../kube/resources.ts';
import { pause } from '../kube/waiting.ts';
import { KeeperClient } from '../locks/client/keeper-client.ts';
import { currentBoot } from '../locks/host.ts';
import type { Boot, Notice } from '../locks/terms.ts';
import manifest from '../package.json' with { type: 'json' };
import type { NodeCgroups } from './node/cgroups.ts';
import { KubeletDirectory } from './node/kubelet-directory.ts';
import { nodeTrouble } from './node-health.ts';
import { NodeReporter } from './node-reporter.ts';
import { Pod } from './pod.ts';
import { type ClusterView, PodTable } from './pod-table.ts';
import type { NodeFacts } from './report.ts';
import type { Settings } from './settings.ts';

/** Mounts and processes send no events. This bounds how long a pod runs unseen without a grant. */
const SWEEP_MS = 200;
const SWEEPS_PER_FULL_SWEEP = 10;
const KEEPER_RESTART_MS = 10_000;
const UPGRADE_STEP_MS = 500;
const UPGRADE_CHECK_MS = 15_000;

/** Connects the API server's objects, the node's keeper and the pods' sockets. */
export class Sidecar {
  readonly #settings: Settings;
  readonly #log: Logger;
  readonly #boot: Boot;
  readonly #cgroups: NodeCgroups;
  readonly #kubelet: KubeletDirectory;
  readonly #keeper: KeeperClient;
  readonly #pods: Informer<Pod>;
  readonly #locks: Informer<DiskLock>;
  readonly #lockNodes: Informer<LockNode>;
  readonly #table: PodTable;
  readonly #reporter: NodeReporter;
  #isSynced = false;
  #hasHeardKeeper = false;
  #keeperSeenAtMs = performance.now();
  /** The first since the keeper was last seen, so that the report does not change with each retry. */
  #daemonError: string | undefined;
  /** A daemon that is stopped or stuck stays connected, but leaves this question open. */
  #versionAskedAtMs = Number.POSITIVE_INFINITY;
  #trouble: Notice | undefined;

  constructor(client: Client, cgroups: NodeCgroups, settings: Settings, log: Logger) {
    const { nodeName, nodeRoot } = settings;
    this.#settings = settings;
    this.#log = log;
    this.#boot = currentBoot([nodeName], nodeRoot);
    this.#cgroups = cgroups;
    this.#kubelet = new KubeletDirectory(nodeRoot, settings.kubeletDirectory);
    this.#keeper = new KeeperClient({
      runDirectory: `${nodeRoot}${settings.runDirectory}`,
      onStatus: (status) => this.#table.noteStatus(status),
      onTrouble: (error) => (this.#daemonError ??= error.message),
      place: (pid) => cgroups.place(pid),
      log: (message, fields) => log.warn(fields ?? {}, message),
    });
    const only = (field: string): { fieldSelector: string } => ({
      fieldSelector: `${field}=${nodeName}`,
    });
    this.#pods = new Informer(client, podsAs(Pod), log, only('spec.nodeName'));
    this.#locks = new Informer(client, diskLocks, log);
    this.#lockNodes = new Informer(client, lockNodes, log, only('metadata.name'));
    this.#reporter = new NodeReporter(client, this.#lockNodes, () => this.#facts(), log);
    const node = {
      settings,
      boot: this.#boot,
      keeper: this.#keeper,
      cgroups,
      kubelet: this.#kubelet,
      log,
      trouble: () => this.#trouble,
      wake: (uid: string) => this.#table.reconcile(uid),
    };
    this.#table = new PodTable(node, this.#clusterView(), () => this.#reporter.refresh());
  }

  get isReady(): boolean {
    return this.#isSynced && this.#keeper.isConnected && this.#trouble === undefined;
  }

  /** When the signal aborts, held locks stay held and the gates wait for the next sidecar. */
  async run(signal: AbortSignal): Promise<void> {
    this.#follow();
    const tasks = [this.#pods, this.#locks, this.#lockNodes, this.#reporter];
    const running = tasks.map((task) => task.run(signal));
    // Not waited for: a keeper that hangs would never answer it.
    void this.#keepDaemonsCurrent(signal);
    try {
      await this.#sweep(signal);
    } finally {
      this.#table.close();
      this.#keeper.close();
      this.#kubelet.close();
    }
    await Promise.all(running);
  }

  #clusterView(): ClusterView {
    return {
      isSynced: () => this.#isSynced,
      pod: (namespace, name) => this.#pods.get(keyOf({ namespace, name })),
      lock: (namespace, name) => this.#locks.get(keyOf({ namespace, name }))?.spec,
      breaks: () => this.#lockNodes.get(this.#settings.nodeName)?.spec.breaks ?? [],
    };
  }

  #follow(): void {
    const table = this.#table;
    this.#pods.subscribe((_key, before, after) => {
      const pod = after ?? before;
      if (pod) table.notePod(pod);
    });
    this.#locks.subscribe((_key, before, after) => {
      if (!this.#isSynced || isDeepStrictEqual(before?.spec, after?.spec)) return;
      const namespace = (after ?? before)?.metadata.namespace;
      queueMicrotask(() => table.reconcileWhere(({ name }) => name.namespace === namespace));
    });
    this.#lockNodes.subscribe((_key, before, after) => {
      if (isDeepStrictEqual(before?.spec, after?.spec)) return;
      this.#keeper
        .setStoppedHosts(after?.spec.stoppedHosts ?? [])
        .catch((error: unknown) => this.#log.warn({ err: error }, 'stopped hosts not passed on'));
      queueMicrotask(() => table.reconcileWhere(() => true));
    });
    void Promise.all([this.#pods.synced, this.#locks.synced]).then(() => {
      this.#isSynced = true;
      table.reconcileWhere(() => true);
      this.#reporter.refresh();
    });
  }

  async #sweep(signal: AbortSignal): Promise<void> {
    let wasConnected = false;
    for (let count = 0; !signal.aborted; count += 1) {
      const { isConnected } = this.#keeper;
      const isFull = count % SWEEPS_PER_FULL_SWEEP === 0 || isConnected !== wasConnected;
      wasConnected = isConnected;
      if (isConnected) {
        this.#keeperSeenAtMs = performance.now();
        this.#daemonError = undefined;
      }
      if (isFull) this.#checkHealth();
      this.#table.reconcileWhere(({ progress }) => isFull || progress !== 'settled');
      if (isConnected && !this.#hasHeardKeeper) {
        this.#hasHeardKeeper = true;
        this.#reporter.refresh();
      }
      await pause(SWEEP_MS, signal);
    }
  }

  #checkHealth(): void {
    const { ownPodUid } = this.#cgroups;
    const silentMs = performance.now() - Math.min(this.#keeperSeenAtMs, this.#versionAskedAtMs);
    const silence = `The node's keeper or watchdog does not answer. See their logs in ${this.#settings.runDirectory} on the node.`;
    const trouble = nodeTrouble({
      hasPodCgroups: ownPodUid !== undefined,
      isKubeletFound: ownPodUid !== undefined && this.#kubelet.knows(ownPodUid),
      kubeletDirectory: this.#settings.kubeletDirectory,
      keeperProblem: silentMs > KEEPER_RESTART_MS ? (this.#daemonError ?? silence) : undefined,
    });
    if (isDeepStrictEqual(trouble, this.#trouble)) return;
    this.#trouble = trouble;
    if (trouble) this.#log.error(trouble, 'the node cannot grant locks');
    this.#reporter.refresh();
  }

  #facts(): NodeFacts | undefined {
    const lockNode = this.#lockNodes.get(this.#settings.nodeName);
    if (!this.#isSynced || (!this.#hasHeardKeeper && !this.#trouble)) return undefined;
    return {
      version: manifest.version,
      boot: this.#boot,
      observedGeneration: lockNode?.metadata.generation ?? 0,
      trouble: this.#trouble,
      pods: this.#hasHeardKeeper ? this.#table.reports() : undefined,
    };
  }

  async #keepDaemonsCurrent(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      this.#versionAskedAtMs = performance.now();
      const isCurrent = await this.#keeper.upgrade().catch((error: unknown) => {
        this.#log.warn({ err: error }, 'cannot upgrade the daemons');
        return false;
      });
      this.#versionAskedAtMs = Number.POSITIVE_INFINITY;
      await pause(isCurrent ? UPGRADE_CHECK_MS : UPGRADE_STEP_MS, signal);
    }
  }
}
