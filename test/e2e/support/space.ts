import { randomBytes } from 'node:crypto';
import { chmod, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { V1Pod } from '@kubernetes/client-node';
import type { DiskLockStatus } from '../../../crds/disk-lock.ts';
import { GATE_CONTAINER } from '../../../crds/names.ts';
import { pathOf } from '../../cluster/api.ts';
import { type Cluster, SYSTEM_NAMESPACE } from '../../cluster/cluster.ts';
import { type Command, type Outcome, until } from '../../cluster/exec.ts';
import type { NetworkVolume } from '../../cluster/provider.ts';
import { Disk } from './disk.ts';
import { boundClaim, diskLock, type PodOptions, writerPod } from './manifests.ts';

const DRY_RUN = ['create', '--dry-run=server', '--filename=-'];

export type VolumeOptions = Readonly<{
  /** Storage that exists already, or the network volume on which to make a folder. */
  on?: Disk | NetworkVolume;
  accessMode?: 'ReadWriteMany' | 'ReadWriteOnce' | 'ReadWriteOncePod';
}>;

/** One test's namespace, with a folder of its own on the storage that the nodes share. */
export class Space {
  readonly namespace = `test-${randomBytes(4).toString('hex')}`;
  readonly folder: string;
  readonly #cluster: Cluster;

  private constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.folder = join(cluster.shared, this.namespace);
  }

  static async create(cluster: Cluster): Promise<Space> {
    const space = new Space(cluster);
    const { namespace } = space;
    await mkdir(space.folder);
    const manifest = { apiVersion: 'v1', kind: 'Namespace', metadata: { name: namespace } };
    await cluster.put('namespaces', manifest);
    await until('its account', () => cluster.get('serviceaccounts', 'default', namespace));
    return space;
  }

  kubectl(args: Command, input?: string): Promise<string> {
    return this.#cluster.kubectl([`--namespace=${this.namespace}`, ...args], input);
  }

  tryKubectl(args: Command, input?: string): Promise<Outcome> {
    return this.#cluster.tryKubectl([`--namespace=${this.namespace}`, ...args], input);
  }

  /** Rejects with the API server's message if it refuses. */
  async apply(...items: object[]): Promise<void> {
    const list = { apiVersion: 'v1', kind: 'List', items };
    await this.kubectl(['apply', '--filename=-'], JSON.stringify(list));
  }

  /** The pod as the API server would store it. Rejects with the refusal. */
  async dryRun(pod: V1Pod | string): Promise<V1Pod> {
    const input = typeof pod === 'string' ? pod : JSON.stringify(pod);
    return JSON.parse(await this.kubectl([...DRY_RUN, '--output=json'], input)) as V1Pod;
  }

  /** The warnings, or the refusal, that creating it would bring. */
  async complaints(item: object): Promise<string> {
    return (await this.tryKubectl(DRY_RUN, JSON.stringify(item))).stderr;
  }

  /** A claim with no DiskLock. */
  async volume(name = 'data', options: VolumeOptions = {}): Promise<Disk> {
    const disk = await this.#storage(name, options.on);
    const mode = options.accessMode ?? 'ReadWriteMany';
    const [volume, claim] = boundClaim(this.namespace, name, disk.path, mode);
    await this.#cluster.put('persistentvolumes', volume);
    await this.#cluster.put('persistentvolumeclaims', claim, this.namespace);
    return disk;
  }

  /** A claim, and a DiskLock of the same name with this `spec`. */
  async disk(name = 'data', spec: object = {}, options: VolumeOptions = {}): Promise<Disk> {
    const disk = await this.volume(name, options);
    await this.#cluster.put('disklocks', diskLock(name, spec), this.namespace);
    return disk;
  }

  writerPod(name: string, options: PodOptions = {}): V1Pod {
    return writerPod(name, this.#cluster.testImage, options);
  }

  /** Creates a writer pod, without waiting for it. */
  start(name: string, options: PodOptions = {}): Promise<void> {
    return this.#cluster.put('pods', this.writerPod(name, options), this.namespace);
  }

  /** Asks for a pod's deletion, without waiting for it. */
  async delete(name: string, options: Readonly<{ force?: boolean }> = {}): Promise<void> {
    const query = options.force ? '?gracePeriodSeconds=0' : '';
    await this.#cluster.api('DELETE', `${pathOf('pods', this.namespace)}/${name}${query}`);
  }

  pod(name: string): Promise<V1Pod | undefined> {
    return this.#cluster.get('pods', name, this.namespace);
  }

  pods(): Promise<V1Pod[]> {
    return this.#cluster.list('pods', this.namespace);
  }

  uidOf(name: string): Promise<string> {
    return until(`pod ${name}`, async () => (await this.pod(name))?.metadata?.uid);
  }

  async status(lock = 'data'): Promise<DiskLockStatus | undefined> {
    return (await this.#cluster.get('disklocks', lock, this.namespace))?.status;
  }

  /** Waits until the pod has tried for the lock, and has been told who is in the way. */
  async waits(name: string): Promise<void> {
    await until(`${name} to be kept waiting`, async () => {
      const reports = await this.#cluster.list('locknodes');
      return reports
        .flatMap((node) => node.status?.pods ?? [])
        .filter((pod) => pod.namespace === this.namespace && pod.name === name)
        .some((pod) => pod.state === 'Waiting' && pod.locks.some((it) => it.heldBy.length > 0));
    });
  }

  /** Empty until the gate has started. */
  async gateLog(name: string): Promise<string> {
    const path = `${pathOf('pods', this.namespace)}/${name}/log?container=${GATE_CONTAINER}`;
    return (await this.#cluster.api('GET', path).catch(() => undefined)) ?? '';
  }

  /** The events of one object, a line each: `Type Reason: message`. */
  async events(name: string): Promise<string> {
    const events = await this.#cluster.list('events', this.namespace);
    return events
      .filter((event) => event.involvedObject.name === name)
      .map((event) => `${event.type} ${event.reason}: ${event.message}`)
      .join('\n');
  }

  /** What a person would look at after a failure. */
  async describe(): Promise<string> {
    const ours = ['--selector=app.kubernetes.io/name=disklock', `--namespace=${SYSTEM_NAMESPACE}`];
    const outcomes = await Promise.all([
      this.tryKubectl(['get', 'pods,disklocks', '--output=wide']),
      this.tryKubectl(['events']),
      this.tryKubectl(['logs', '--selector=app', '--container', GATE_CONTAINER, '--prefix']),
      this.#cluster.tryKubectl(['logs', ...ours, '--prefix', '--tail=15']),
    ]);
    return outcomes.map(({ stdout, stderr }) => stdout + stderr).join('\n');
  }

  async remove(): Promise<void> {
    const { namespace } = this;
    await this.#cluster.api('DELETE', `${pathOf('namespaces', undefined)}/${namespace}`);
    const volumes = pathOf('persistentvolumes', undefined);
    await this.#cluster.api('DELETE', `${volumes}?labelSelector=space%3D${namespace}`);
  }

  async #storage(name: string, on: VolumeOptions['on']): Promise<Disk> {
    if (on instanceof Disk) return on;
    if (on === undefined) {
      const path = join(this.folder, name);
      await mkdir(path);
      await chmod(path, 0o777);
      return new Disk(path);
    }
    const folder = `${this.namespace}-${name}`;
    await this.#cluster.nodes[0].run(['mkdir', '--mode=777', join(on.path, folder)]);
    return new Disk(join(on.path, folder), join(on.serverPath, folder));
  }
}
