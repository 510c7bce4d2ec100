// The other tests prove something only if the rig's faults are real.
import { SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import type { ClusterNode } from '../cluster/provider.ts';
import { test } from './support/fixtures.ts';
import { checkServing, untilServing } from './support/health.ts';

const canConnect = (node: ClusterNode, address: string, port: number) =>
  node.run(['timeout', '2', 'bash', '-c', `: </dev/tcp/${address}/${port}`]).then(
    () => true,
    () => false,
  );

test('a node that is powered off stops writing, and boots as the same machine', async ({
  cluster,
  space,
  expect,
}) => {
  const [, node] = cluster.nodes;
  const disk = await space.volume();
  await space.start('plain', { node, locks: null });
  await disk.writes('plain');
  const machineId = await node.run(['cat', '/etc/machine-id']);
  await node.run(['touch', '/run/before-the-reboot']);

  await node.powerOff();
  await node.boot();
  await expect.poll(() => disk.turnOf('plain')?.starts).toBe(2);
  await cluster.nodesReady();
  expect(await node.run(['ls', '/run'])).not.toContain('before-the-reboot');
  expect(await node.run(['cat', '/etc/machine-id'])).toBe(machineId);
  expect(await cluster.nodes[0].run(['cat', '/etc/machine-id'])).not.toBe(machineId);
});

test('a node whose network is cut reaches no other', async ({ cluster, expect }) => {
  const [node1, node2] = cluster.nodes;
  const { address } = (await cluster.get('nodes', node2.name))!.status!.addresses!.find(
    ({ type }) => type === 'InternalIP',
  )!;
  await expect.poll(() => canConnect(node1, address, 10250)).toBe(true);
  await node1.network.cut();
  try {
    expect(await canConnect(node1, address, 10250)).toBe(false);
  } finally {
    await node1.network.heal();
  }
  await expect.poll(() => canConnect(node1, address, 10250)).toBe(true);
});

test('the API server stops, and comes back with its objects', async ({ cluster, expect }) => {
  await cluster.apiServer.stop();
  try {
    await expect(cluster.list('nodes')).rejects.toThrow();
  } finally {
    await cluster.apiServer.start();
  }
  expect(await cluster.get('nodes', cluster.nodes[0].name)).toBeDefined();
});

test('ready operators without endpoints do not count as serving', async ({ cluster, expect }) => {
  const select = (label) =>
    cluster.kubectl([
      `--namespace=${SYSTEM_NAMESPACE}`,
      'patch',
      'service/disklock-operator',
      '--field-manager=helm',
      `--patch=${JSON.stringify({ spec: { selector: { 'app.kubernetes.io/component': label } } })}`,
    ]);
  await select('nothing');
  try {
    await expect.poll(() => checkServing(cluster).catch(String)).toMatch('no endpoints available');
  } finally {
    await select('operator');
  }
  await untilServing(cluster);
});

test('a cut from the file server holds up one node alone', async ({ cluster, gluster, expect }) => {
  const [node1, node2] = cluster.nodes;
  await gluster.link(node1).cut();
  const order: string[] = [];
  const make = (node: ClusterNode) =>
    node.run(['mktemp', `--tmpdir=${gluster.path}`]).then(() => order.push(node.name));
  const cutOff = make(node1);
  for (let round = 0; round < 10; round += 1) await make(node2);
  expect(order).not.toContain(node1.name);
  await gluster.link(node1).heal();
  await cutOff;
  expect(order.at(-1)).toBe(node1.name);
});
