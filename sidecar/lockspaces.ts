import { isDeepStrictEqual } from 'node:util';
import { parseDurationMs } from '../crds/duration.ts';
import type { LockspaceReport } from '../crds/lock-node.ts';
import { type Host, type Lockspace, volumesOf } from '../crds/lockspace.ts';
import { LOCKSPACE_LABEL, VOLUME_CONTAINER, VOLUME_LABEL } from '../crds/names.ts';
import { pause } from '../kube/waiting.ts';
import type { TendedSpec, TendedStatus } from '../locks/lockspaces/protocol.ts';
import { messageOf } from '../locks/system-error.ts';
import type { Notice } from '../locks/terms.ts';
import { seconds } from '../locks/timing.ts';
import type { NodeContext } from './node-context.ts';
import { processOfContainer, startTimeOf } from './node/containers.ts';
import { containerNamesById, type Pod } from './pod.ts';

const LOOK_MS = 400;
const HOSTS_MAX = 128;
/** Each grant leaves a free id behind, and they tell little. */
const FREE_HOSTS_MAX = 16;

type Process = Readonly<{ pid: number; startTime: string }>;

export type LockspaceView = Readonly<{ lockspaces(): Lockspace[]; pods(): Pod[] }>;

function shownHosts(hosts: NonNullable<TendedStatus['hosts']>): Host[] {
  const free = hosts.filter(({ state }) => state === 'Free').slice(0, FREE_HOSTS_MAX);
  const shown = [...hosts.filter(({ state }) => state !== 'Free'), ...free].slice(0, HOSTS_MAX);
  return shown.map(({ hostId, name, program, state, generation, deadAfterMs }) => ({
    id: hostId,
    name,
    program,
    state,
    generation: Math.min(generation, Number.MAX_SAFE_INTEGER),
    timeout: seconds(deadAfterMs),
  }));
}

/** Shows the keeper the volumes that the Lockspaces' pods have mounted on this node. */
export class NodeLockspaces {
  /** Empty until the keeper has answered. */
  reports: readonly LockspaceReport[] = [];
  readonly #node: NodeContext;
  readonly #view: LockspaceView;
  readonly #onChange: () => void;
  /** By the UID of their pods. */
  #processes = new Map<string, Process>();
  #lastError: string | undefined;

  constructor(node: NodeContext, view: LockspaceView, onChange: () => void) {
    this.#node = node;
    this.#view = view;
    this.#onChange = onChange;
  }

  /** Undefined once the node has joined. */
  troubleOf({ metadata: { name, uid } }: Lockspace): Notice | undefined {
    const report = this.reports.find((it) => it.uid === uid);
    if (report && !report.trouble) return undefined;
    const cause =
      report?.trouble?.message ??
      "It has no pod there: check its nodeSelector, and the DaemonSets in disklock's namespace.";
    const message = `The node ${this.#node.settings.nodeName} has not joined the Lockspace ${name}. ${cause}`;
    return { reason: 'LockspaceNotJoined', message };
  }

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        await this.#look();
        this.#lastError = undefined;
      } catch (error) {
        const isNews = !signal.aborted && messageOf(error) !== this.#lastError;
        if (isNews) this.#node.log.warn({ err: error }, 'cannot tend the lockspaces');
        this.#lastError = messageOf(error);
      }
      await pause(LOOK_MS, signal);
    }
  }

  async #look(): Promise<void> {
    const { namespace } = this.#node.settings;
    // Anyone can label a pod, so only those in our own namespace count.
    const pods = this.#view
      .pods()
      .filter(
        ({ metadata }) => metadata.namespace === namespace && metadata.labels?.[LOCKSPACE_LABEL],
      );
    this.#processes = new Map(pods.flatMap((pod) => this.#findProcess(pod)));
    const byLockspace = Map.groupBy(pods, ({ metadata }) => metadata.labels?.[LOCKSPACE_LABEL]);
    const here = this.#view.lockspaces().filter(({ metadata }) => byLockspace.has(metadata.uid));
    if (here.length === 0 && this.reports.length === 0) return;
    const specs = here.map((it) => this.#specOf(it, byLockspace.get(it.metadata.uid) ?? []));
    const statuses = await this.#node.keeper.tend(specs);
    const reports = statuses.map(({ id, hosts, ...state }, index) => ({
      name: here[index]?.metadata.name ?? '',
      uid: id,
      ...state,
      ...(hosts && { hosts: shownHosts(hosts) }),
    }));
    reports.sort((one, other) => (one.uid < other.uid ? -1 : 1));
    if (isDeepStrictEqual(reports, this.reports)) return;
    this.reports = reports;
    this.#onChange();
  }

  #findProcess(pod: Pod): [string, Process][] {
    const { uid } = pod.metadata;
    const known = this.#processes.get(uid);
    if (known && startTimeOf(known.pid) === known.startTime) return [[uid, known]];
    const cgroup = this.#node.cgroups.findPod(uid);
    const marks = { uid, namesById: containerNamesById(pod) };
    const pid = cgroup && processOfContainer(marks, cgroup, VOLUME_CONTAINER);
    const startTime = pid ? startTimeOf(pid) : undefined;
    return pid && startTime !== undefined ? [[uid, { pid, startTime }]] : [];
  }

  #specOf(lockspace: Lockspace, pods: readonly Pod[]): TendedSpec {
    const { metadata, spec, status } = lockspace;
    const { settings, boot } = this.#node;
    const isLeaving = (pod: Pod): number => Number(pod.metadata.deletionTimestamp !== undefined);
    const pidOf = (index: number): number | undefined =>
      pods
        .filter((pod) => pod.metadata.labels?.[VOLUME_LABEL] === String(index))
        .toSorted((one, other) => isLeaving(one) - isLeaving(other))
        .map((pod) => this.#processes.get(pod.metadata.uid)?.pid)
        .find(Boolean);
    const caretaker = { cleanupEveryMs: parseDurationMs(spec.cleanupEvery) || undefined };
    return {
      id: metadata.uid,
      driver: spec.driver,
      name: spec.name,
      hostIds: spec.hostIds,
      watchdogFireMs: parseDurationMs(spec.watchdogFireTimeout),
      trustedFilesystems: [...settings.trustedFilesystems],
      volumes: volumesOf(lockspace).map((volume, index) => ({
        ...volume,
        pid: pidOf(index),
        volumeId: status?.volumeIds[index] || undefined,
      })),
      identity: { ...boot, name: 'disklock', node: settings.nodeName },
      caretaker: status?.caretaker === settings.nodeName ? caretaker : undefined,
    };
  }
}
