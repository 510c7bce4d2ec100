import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { LockHandoverSpec, LockHandoverStatus } from '../../../crds/lock-handover.ts';
import { API_VERSION } from '../../../crds/names.ts';
import { LockClient } from '../../../locks/client/pod-client.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import type { ClusterNode, NetworkVolume } from '../../cluster/provider.ts';
import type { Disk } from './disk.ts';
import { type PodOptions, tokenOf } from './manifests.ts';
import { processesOf, signal } from './node-probes.ts';
import type { Space } from './space.ts';

const MOVER = readFileSync(join(import.meta.dirname, 'mover.mjs'), 'utf8');

export type Step = 'start' | 'release' | 'acquire' | 'stop';
type Place = Readonly<{ cluster: Cluster; space: Space }>;
type Terms = Partial<Pick<typeof LockHandoverSpec._output, 'mode' | 'timeout'>>;

/**
 * One DiskLock, and pods that pass it around. They log to storage that never fails, so the log shows
 * every moment at which one of them writes. Pods and handovers are named after the lock.
 */
export class Stage {
  readonly lock: string;
  /** What the lock guards. */
  readonly disk: Disk;
  readonly witness: Disk;
  readonly #place: Place;
  readonly #witnessClaim: string;
  #handovers = 0;

  static async create(
    place: Place,
    lock: string,
    spec: object,
    on?: NetworkVolume,
  ): Promise<Stage> {
    const disk = await place.space.disk(lock, spec, { on });
    const witness = on && (await place.space.volume(`${lock}-witness`));
    return new Stage(place, lock, disk, witness);
  }

  private constructor(place: Place, lock: string, disk: Disk, witness: Disk | undefined) {
    this.#place = place;
    this.lock = lock;
    this.disk = disk;
    this.witness = witness ?? disk;
    this.#witnessClaim = witness ? `${lock}-witness` : lock;
  }

  podName(role: string): string {
    return `${this.lock}-${role}`;
  }

  /** Starts mover.mjs, without waiting for it. `claims` are mounted under /disks. */
  async start(
    role: string,
    node: ClusterNode,
    options: PodOptions & Readonly<{ claims?: string[] }> = {},
  ): Promise<void> {
    const { space, cluster } = this.#place;
    const pod = space.writerPod(this.podName(role), {
      locks: this.lock,
      claim: this.#witnessClaim,
      node,
      ...options,
    });
    const [container] = pod.spec?.containers ?? [];
    if (!container) throw new Error('The pod has no container.');
    container.command = ['node', '--input-type=module', '--eval', MOVER];
    container.env = [
      { name: 'POD', value: role },
      { name: 'LOCK', value: this.lock },
    ];
    for (const name of [this.lock, ...(options.claims ?? [])].filter(
      (it) => it !== this.#witnessClaim,
    )) {
      pod.spec?.volumes?.push({ name, persistentVolumeClaim: { claimName: name } });
      container.volumeMounts?.push({ name, mountPath: `/disks/${name}` });
    }
    await cluster.put('pods', pod, space.namespace);
  }

  /** `a` holds the lock on `node`, and `b` waits on the other one. */
  async startPair(
    node: ClusterNode,
    options: PodOptions = {},
    ofB: PodOptions = {},
  ): Promise<void> {
    await this.start('a', node, options);
    await this.writes('a');
    await this.start('b', this.otherThan(node), { ...options, ...ofB });
    await this.#place.space.waits(this.podName('b'));
  }

  /** A plain writer that takes the lock at its first chance. */
  async startThird(node: ClusterNode): Promise<void> {
    const name = this.podName('third');
    const writer = { token: tokenOf(this.lock) };
    await this.#place.space.start(name, {
      locks: this.lock,
      claim: this.#witnessClaim,
      node,
      writer,
    });
    await this.#place.space.waits(name);
  }

  otherThan(node: ClusterNode): ClusterNode {
    const [first, second] = this.#place.cluster.nodes;
    return node === first ? second : first;
  }

  /** Keeps a pod from taking a step, until the function that it gives is called. */
  holdBack(role: string, step: Step): () => void {
    const path = join(this.witness.folder, `${role}.${step}`);
    writeFileSync(path, '');
    return () => rmSync(path, { force: true });
  }

  /** Creates a LockHandover, and gives its name. */
  async handOver(from: string, to: string, terms: Terms = {}): Promise<string> {
    const { cluster, space } = this.#place;
    const metadata = { name: `${this.lock}-${++this.#handovers}` };
    const spec = { from: this.podName(from), to: this.podName(to), mode: 'Live', ...terms };
    const manifest = { apiVersion: API_VERSION, kind: 'LockHandover', metadata, spec };
    await cluster.put('lockhandovers', manifest, space.namespace);
    return metadata.name;
  }

  /** Of the latest handover. */
  async status(): Promise<
    (LockHandoverStatus & { reason?: string; message?: string }) | undefined
  > {
    const { cluster, space } = this.#place;
    const name = `${this.lock}-${this.#handovers}`;
    const { status } = (await cluster.get('lockhandovers', name, space.namespace)) ?? {};
    const { reason, message } = status?.conditions[0] ?? {};
    return status && { ...status, reason, message };
  }

  /** Waits until the latest handover has that phase or reason, or has ended. */
  reaches(step = 'its end'): Promise<string> {
    return until(`${this.lock} to reach ${step}`, async () => {
      const { phase, reason } = (await this.status()) ?? {};
      if (phase === step || reason === step) return step;
      return (phase === 'Succeeded' || phase === 'Failed') && `${phase} ${reason}`;
    });
  }

  /** Who has written, once for each grant. */
  turns(): string[] {
    return this.witness
      .writers()
      .map((it) => it.replace(`${this.lock}-`, '').replace(/\.\d+$/, ''));
  }

  /** Waits until `role` is the latest writer, and adds some lines. */
  async writes(role: string, lines = 2): Promise<void> {
    await until(`${this.podName(role)} to write`, () => this.turns().at(-1) === role);
    await this.witness.writes(this.witness.writers().at(-1) ?? '', lines);
  }

  /** How often its container has begun to run. */
  starts(role: string): number {
    const path = join(this.witness.folder, `${role}.starts`);
    return existsSync(path) ? readFileSync(path, 'utf8').split('\n').length - 1 : 0;
  }

  socket(role: string): LockClient {
    return new LockClient(join(this.witness.folder, `${role}.sock`));
  }

  /** Kills its container's processes, as a crash would. */
  async crash(role: string): Promise<void> {
    const { cluster, space } = this.#place;
    const { node, id } = await until(`${this.podName(role)} to run`, async () => {
      const { spec, status } = (await space.pod(this.podName(role))) ?? {};
      const all = [...(status?.containerStatuses ?? []), ...(status?.initContainerStatuses ?? [])];
      const running = all.find(({ state }) => state?.running)?.containerID;
      const its = cluster.nodes.find(({ name }) => name === spec?.nodeName);
      return its && running !== undefined && { node: its, id: running };
    });
    await signal(node, 'KILL', ...(await processesOf(node, id)));
  }

  /** Deletes those that are still there. */
  async remove(...roles: string[]): Promise<void> {
    for (const role of roles)
      await this.#place.space.delete(this.podName(role)).catch(() => undefined);
  }
}
