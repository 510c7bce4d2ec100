// Many Nodes with no kubelet, whose sidecars we play. The API server and the operator are real.
import { EventEmitter, once } from 'node:events';
import { pino } from 'pino';
import * as z from 'zod';
import type { DiskLock } from '../../../crds/disk-lock.ts';
import { Client } from '../../../kube/client.ts';
import { loadConfig } from '../../../kube/config.ts';
import { Informer } from '../../../kube/informer.ts';
import { diskLocks, lockNodes, type Resource } from '../../../kube/resources.ts';
import { pause } from '../../../kube/waiting.ts';
import { pathOf } from '../../cluster/api.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import { inParallel, range } from '../sampling.ts';

export const LOCKS_PER_NODE = 20;
const HELD_PER_NODE = 4;
const WIDTH = 8;
/** The node controller gives a node up after 50 s. */
const HEARTBEAT_MS = 25_000;
const PATIENCE_MS = 900_000;
const SINCE = '2026-01-01T00:00:00Z';

const nodes: Resource<unknown> = {
  apiVersion: 'v1',
  kind: 'Node',
  plural: 'nodes',
  schema: z.unknown(),
};
const leases: Resource<unknown> = {
  apiVersion: 'coordination.k8s.io/v1',
  kind: 'Lease',
  plural: 'leases',
  schema: z.unknown(),
};

type Member = { readonly name: string; readonly uid: string; token: number };

export class Fleet implements AsyncDisposable {
  readonly client: Client;
  readonly #cluster: Cluster;
  readonly #namespace: string;
  readonly #members: Member[] = [];
  readonly #locks: Informer<DiskLock>;
  /** Emits `NAME TOKEN` for each status that is seen. */
  readonly #seen = new EventEmitter();
  readonly #stop = new AbortController();

  constructor(cluster: Cluster, namespace: string) {
    this.#cluster = cluster;
    this.#namespace = namespace;
    this.client = new Client(loadConfig(cluster.env), 60_000);
    this.#locks = new Informer(this.client, diskLocks, pino({ enabled: false }), { namespace });
    this.#locks.subscribe((_key, _before, lock) => {
      this.#seen.emit(`${lock?.metadata.name} ${lock?.status?.token}`);
    });
    void this.#locks.run(this.#stop.signal);
  }

  /** Resolves once the operator has given every DiskLock its status. */
  async growTo(nodeCount: number): Promise<void> {
    await inParallel(WIDTH, range(nodeCount).slice(this.#members.length), (it) => this.#add(it));
    const count = (phase: string): number =>
      this.#locks.values().filter((it) => it.status?.phase === phase).length;
    const isSettled = (): boolean =>
      count('Held') === nodeCount * HELD_PER_NODE &&
      count('Free') === nodeCount * (LOCKS_PER_NODE - HELD_PER_NODE);
    await until('every DiskLock to have its status', isSettled, PATIENCE_MS);
  }

  /** One node reports a new grant. Resolves once the DiskLock shows it. */
  async change(): Promise<void> {
    const member = this.#members[Math.floor(Math.random() * this.#members.length)];
    if (!member) throw new RangeError('The fleet has no node.');
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const shown = once(this.#seen, `${member.name}-0 ${++member.token}`, { signal });
    await Promise.all([shown, this.#report(member, HELD_PER_NODE)]);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    // The operator removes a LockNode that has no Node, once it names no holder.
    await inParallel(WIDTH, this.#members, async (member) => {
      await this.#report(member, 0);
      await this.#cluster.api('DELETE', `${pathOf('nodes', undefined)}/${member.name}`);
    }).finally(() => this.client.close());
  }

  async #add(index: number): Promise<void> {
    const namespace = this.#namespace;
    const name = `${namespace}-${index}`;
    const conditions = [
      { type: 'Ready', status: 'True', lastHeartbeatTime: new Date().toISOString() },
    ];
    const node = await this.client.create(nodes, {
      metadata: { name },
      spec: { unschedulable: true },
      status: { conditions },
    });
    const { uid } = z.object({ metadata: z.object({ uid: z.string() }) }).parse(node).metadata;
    const member = { name, uid, token: 1 };
    void this.#beat(member);
    await until(`a LockNode for ${name}`, () => this.client.get(lockNodes, { name }));
    this.#members.push(member);
    await this.#report(member, HELD_PER_NODE);
    for (const lock of range(LOCKS_PER_NODE).map((it) => `${name}-${it}`)) {
      await this.client.create(diskLocks, {
        metadata: { namespace, name: lock },
        spec: { claimName: lock },
      });
    }
  }

  /** The pods are only reported: no Pod object stands behind them. */
  async #report({ name, token }: Member, heldCount: number): Promise<void> {
    const failover = { ready: true, reason: 'CutOff', message: 'Pending writes are cut off.' };
    const pods = range(heldCount).map((index) => {
      const lock = {
        name: `${name}-${index}`,
        mode: 'exclusive',
        since: SINCE,
        token: index === 0 ? token : 1,
        failover,
      };
      return {
        namespace: this.#namespace,
        name: lock.name,
        uid: lock.name,
        state: 'Held',
        locks: [lock],
      };
    });
    await this.client.setStatus(lockNodes, { name }, { hostId: name, bootId: 'boot', pods });
  }

  async #beat({ name, uid }: Member): Promise<void> {
    const ref = { namespace: 'kube-node-lease', name };
    const metadata = { ...ref, ownerReferences: [{ apiVersion: 'v1', kind: 'Node', name, uid }] };
    const { apiVersion, kind } = leases;
    const { signal } = this.#stop;
    while (!signal.aborted) {
      const spec = { renewTime: new Date().toISOString().replace('Z', '000Z') };
      const body = { apiVersion, kind, metadata, spec };
      await this.client.patch(leases, ref, { type: 'apply', body }, signal).catch(() => {});
      await pause(HEARTBEAT_MS * (0.8 + 0.2 * Math.random()), signal);
    }
  }
}
