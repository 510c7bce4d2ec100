import type { Cluster } from '../../cluster/cluster.ts';
import type { ClusterNode } from '../../cluster/provider.ts';
import type { Space } from './space.ts';

/** Where the nodes have mounted anything for a pod. */
export async function mountsOf(cluster: Cluster, uid: string): Promise<string[]> {
  const tables = await Promise.all(cluster.nodes.map((it) => it.run(['cat', '/proc/1/mountinfo'])));
  const points = tables.flatMap((it) => it.split('\n')).map((line) => line.split(' ')[4] ?? '');
  return points.filter((it) => it.includes(uid) && it.includes('local-volume'));
}

/** Binds through the endpoint that drops the UID, unlike a scheduler's. Gives the complaint. */
export async function bind(
  space: Space,
  name: string,
  node: ClusterNode,
  ...flags: string[]
): Promise<string> {
  const metadata = { name, uid: await space.uidOf(name) };
  const binding = { apiVersion: 'v1', kind: 'Binding', metadata, target: { name: node.name } };
  return (await space.tryKubectl(['create', '--filename=-', ...flags], JSON.stringify(binding)))
    .stderr;
}
