import { mkdir, readdir, rename } from 'node:fs/promises';
import { join } from 'node:path';
import type { V1Pod } from '@kubernetes/client-node';
import type { LockspaceStatus } from '../../../crds/lockspace.ts';
import { LOCKSPACE_LABEL } from '../../../crds/names.ts';
import { type Cluster, SYSTEM_NAMESPACE } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import { boundClaim } from './manifests.ts';
import type { Space } from './space.ts';

export function lockspace(name: string, spec: object): object {
  return { apiVersion: 'disklock.io/v1alpha1', kind: 'Lockspace', metadata: { name }, spec };
}

/** A Lockspace in a test's folder, named after its namespace. */
export class TestLockspace implements AsyncDisposable {
  readonly name: string;
  readonly directories: readonly string[];
  readonly #cluster: Cluster;
  #uid = '';

  private constructor(cluster: Cluster, space: Space, count: number) {
    this.#cluster = cluster;
    this.name = space.namespace;
    this.directories = Array.from({ length: count }, (_, at) => join(space.folder, `locks-${at}`));
  }

  /** Each of `kinds` is one volume. Returns once a node can grant locks in it. */
  static async create(
    cluster: Cluster,
    space: Space,
    spec: object,
    kinds: readonly ('claim' | 'hostPath')[] = ['hostPath'],
  ): Promise<TestLockspace> {
    const made = new TestLockspace(cluster, space, kinds.length);
    const { name } = made;
    const claims: object[] = [];
    const volumes: object[] = [];
    for (const [index, hostPath] of made.directories.entries()) {
      await mkdir(hostPath);
      const claimName = `${name}-${index}`;
      const isClaim = kinds[index] === 'claim';
      if (isClaim)
        claims.push(...boundClaim(SYSTEM_NAMESPACE, claimName, hostPath, 'ReadWriteMany'));
      volumes.push(isClaim ? { claimName } : { hostPath });
    }
    const items = [...claims, lockspace(name, { volumes, ...spec })];
    await made.#kubectl(['apply', '--filename=-'], { apiVersion: 'v1', kind: 'List', items });
    made.#uid = (await cluster.get('lockspaces', name))?.metadata.uid ?? '';
    await until(
      `the Lockspace ${name}`,
      async () => (await made.condition('Ready'))?.status === 'True',
    );
    return made;
  }

  async status(): Promise<LockspaceStatus | undefined> {
    return (await this.#cluster.get('lockspaces', this.name))?.status;
  }

  async condition(type: string): Promise<LockspaceStatus['conditions'][number] | undefined> {
    return (await this.status())?.conditions.find((it) => it.type === type);
  }

  pods(): Promise<V1Pod[]> {
    return this.#cluster.list('pods', SYSTEM_NAMESPACE, `${LOCKSPACE_LABEL}=${this.#uid}`);
  }

  async patch(spec: object): Promise<void> {
    await this.#kubectl([
      'patch',
      'lockspace',
      this.name,
      '--type=merge',
      `--patch=${JSON.stringify({ spec })}`,
    ]);
  }

  async delete(): Promise<void> {
    await this.#kubectl(['delete', '--wait=false', '--ignore-not-found', 'lockspace', this.name]);
  }

  /** Takes all that is on a volume away. The function that it gives brings it back as it was. */
  async lose(index: number): Promise<() => Promise<void>> {
    const directory = this.directories[index] ?? '';
    const away = `${directory}-away`;
    const move = async (from: string, to: string): Promise<void> => {
      const names = (await readdir(from)).filter((it) => !it.startsWith('.disklock-new-'));
      for (const name of names) await rename(join(from, name), join(to, name));
    };
    await mkdir(away);
    await move(directory, away);
    return () => move(away, directory);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.delete();
    const objects = this.directories.flatMap((_, index) => [
      `pvc/${this.name}-${index}`,
      `pv/${SYSTEM_NAMESPACE}-${this.name}-${index}`,
    ]);
    await this.#kubectl(['delete', '--wait=false', '--ignore-not-found', ...objects]);
  }

  #kubectl(args: string[], input?: object): Promise<string> {
    return this.#cluster.kubectl(
      [`--namespace=${SYSTEM_NAMESPACE}`, ...args],
      input && JSON.stringify(input),
    );
  }
}
