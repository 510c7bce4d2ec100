import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { ClusterNode } from '../cluster/provider.ts';
import { writerCommand } from '../support/overlap.ts';
import { test } from './support/fixtures.ts';
import { tokenOf } from './support/manifests.ts';
import {
  moveOutOfPod,
  processesOf,
  remainsOf,
  signal,
  withoutSidecar,
} from './support/node-probes.ts';
import type { Space } from './support/space.ts';

/** Leaves a waiting pod as CRI-O would have it: with no pause process in its cgroup. */
async function dropPauseProcess(space: Space, node: ClusterNode, name: string) {
  const uid = await space.uidOf(name);
  const gateId = (await space.pod(name))!.status!.initContainerStatuses![0]!.containerID!;
  const gate = await processesOf(node, gateId);
  const pause = (await processesOf(node, uid)).filter((pid) => !gate.includes(pid));
  await moveOutOfPod(node, pause);
  return { moved: pause, gate, left: await processesOf(node, uid) };
}

// With the kubelet stopped, the writer outlives its Pod object for as long as the test likes.
test.for([
  { driver: 'fcntl', outcome: 'keeps its lock while it still runs', overlaps: 0 },
  { driver: 'nop', outcome: 'overlaps with the nop driver (control)', overlaps: 1 },
])('a force-deleted pod $outcome', async ({ driver, overlaps }, { cluster, space, expect }) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk('data', { driver }, { accessMode: 'ReadWriteOncePod' });
  await space.start('old', { node: node1, writer: { linesAfterTerm: 10 } });
  await disk.writes('old');

  await node1.kubelet.stop();
  try {
    await space.delete('old', { force: true });
    expect(await space.pod('old')).toBeUndefined();
    await space.start('new', { node: node2 });
    await (driver === 'nop' ? disk.writes('new') : space.waits('new'));
    await disk.writes('old', 20);
  } finally {
    await node1.kubelet.start();
  }
  await disk.writes('new');
  expect(disk.verdict().overlaps).toHaveLength(overlaps);
  expect(disk.verdict().damage).toEqual([]);
});

test('pods that end while the sidecar is away leave nothing behind', async ({
  cluster,
  space,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk();
  await space.start('holder', { node: node1 });
  await disk.writes('holder');
  await space.start('waiter', { node: node1 });
  await space.start('next', { node: node2 });
  await space.waits('waiter');
  await space.waits('next');
  const uids = [await space.uidOf('holder'), await space.uidOf('waiter')];

  await withoutSidecar(cluster, node1, async () => {
    await disk.writes('holder');
    await space.delete('waiter');
    await space.delete('holder');
    for (const uid of uids) await expect.poll(() => processesOf(node1, uid)).toEqual([]);
  });
  await disk.writes('next');
  for (const uid of uids) await expect.poll(() => remainsOf(node1, uid)).toEqual([]);
  expect(disk.writers()).toEqual(['holder', 'next']);
  expect(disk.problems()).toEqual([]);
});

test('pods that end under a later sidecar leave nothing behind', async ({
  cluster,
  space,
  expect,
}) => {
  const [node] = cluster.nodes;
  const disk = await space.disk();
  await space.start('holder', { node });
  await disk.writes('holder');
  await space.start('waiter', { node });
  await space.waits('waiter');
  const [holder, waiter] = [await space.uidOf('holder'), await space.uidOf('waiter')];

  await withoutSidecar(cluster, node, () => disk.writes('holder'));
  await space.delete('waiter');
  await expect.poll(() => remainsOf(node, waiter)).toEqual([]);
  await disk.writes('holder');
  await space.delete('holder');
  await expect.poll(() => remainsOf(node, holder)).toEqual([]);
  await expect.poll(async () => (await space.status())?.phase).toBe('Free');
  expect(disk.writers()).toEqual(['holder']);
});

test.concurrent.for([
  { how: 'deleted', force: false },
  { how: 'force-deleted', force: true },
])(
  'a waiter and a holder that are $how leave no mount, cgroup or socket',
  async ({ force }, { cluster, space, expect }) => {
    const [node] = cluster.nodes;
    const disk = await space.disk();
    await space.start('holder', { node });
    await disk.writes('holder');
    await space.start('waiter', { node });
    await space.waits('waiter');

    for (const name of ['waiter', 'holder']) {
      const uid = await space.uidOf(name);
      // The probe does see a pod that is there.
      expect((await remainsOf(node, uid)).join('\n')).toMatch(/disklock-run[^]*\/sys\/fs\/cgroup/);
      await space.delete(name, { force });
      await expect.poll(() => remainsOf(node, uid), { interval: 1000 }).toEqual([]);
    }
    await expect.poll(async () => (await space.status())?.phase).toBe('Free');
    expect(disk.writers()).toEqual(['holder']);
  },
);

test.concurrent.for([
  { runtime: 'containerd', pause: true },
  { runtime: 'CRI-O, whose pods have no pause process', pause: false },
])(
  'a pod keeps its lock through container restarts, as on $runtime',
  async ({ pause }, { cluster, space, expect }) => {
    const [node1, node2] = cluster.nodes;
    const disk = await space.disk();
    await space.start('first', { node: node2 });
    await disk.writes('first');
    await space.start('crashing', { node: node1, writer: { lines: 5, token: tokenOf('data') } });
    await space.waits('crashing');
    if (!pause) {
      const isGateRunning = async () =>
        (await space.pod('crashing'))?.status?.initContainerStatuses?.[0]?.state?.running;
      await expect.poll(isGateRunning).toBeDefined();
      const { moved, gate, left } = await dropPauseProcess(space, node1, 'crashing');
      expect(moved).not.toEqual([]);
      expect(left).toEqual(gate);
    }
    await space.delete('first');
    await disk.writerAt(1);
    await space.start('rival', { node: node2, writer: { token: tokenOf('data') } });
    await space.waits('rival');

    const starts = () => disk.turnOf('crashing')!.starts;
    await expect.poll(starts, { timeout: 120_000 }).toBeGreaterThanOrEqual(starts() + 2);
    await space.delete('crashing');
    await disk.writes('rival');
    expect(disk.writers()).toEqual(['first', 'crashing', 'rival']);
    expect(disk.problems()).toEqual([]);
  },
);

test.concurrent.for([
  { phase: 'Succeeded', status: 0 },
  { phase: 'Failed', status: 1 },
])(
  'a pod that has $phase frees its lock while its object stays',
  async ({ phase, status }, { space, expect }) => {
    const disk = await space.disk();
    await writeFile(join(disk.folder, 'busy'), '');
    const script = `"$@" & while [ -e /data/busy ]; do sleep 0.1; done; exit ${status}`;
    await space.start('job', {
      spec: { restartPolicy: 'Never' },
      container: { command: ['sh', '-c', script, 'sh', ...writerCommand('/data/log', 'job')] },
    });
    await disk.writes('job');
    await space.start('next');
    await space.waits('next');

    await rm(join(disk.folder, 'busy'));
    await disk.writes('next');
    await expect.poll(async () => (await space.pod('job'))?.status?.phase).toBe(phase);
    expect(disk.problems()).toEqual([]);
  },
);

test.concurrent("a pod's own init containers run under the lock", async ({
  cluster,
  space,
  expect,
}) => {
  const disk = await space.disk();
  await space.start('holder');
  await disk.writes('holder');
  const [app] = space.writerPod('migrating').spec!.containers;
  const command = writerCommand('/data/log', 'init', { lines: 5 });
  const init = { name: 'init', image: app!.image, volumeMounts: app!.volumeMounts, command };
  await space.start('migrating', { node: cluster.nodes[0], spec: { initContainers: [init] } });
  await space.waits('migrating');

  await space.delete('holder');
  await disk.writes('migrating');
  expect(disk.writers()).toEqual(['holder', 'init', 'migrating']);
  expect(disk.problems()).toEqual([]);
});

test.concurrent('the gate works with no network', async ({ cluster, space, expect }) => {
  const [node] = cluster.nodes;
  const disk = await space.disk();
  await space.start('holder');
  await disk.writes('holder');
  await space.start('offline', { node });
  const gate = async () => (await space.pod('offline'))?.status?.initContainerStatuses?.[0];
  await expect.poll(async () => (await gate())?.state?.running).toBeDefined();

  // The gate is started again, so that it never sees a network.
  const [pid] = await processesOf(node, (await gate())!.containerID!);
  for (const link of ['eth0', 'lo']) {
    await node.run(['nsenter', '--target', pid!, '--net', 'ip', 'link', 'set', link, 'down']);
  }
  await signal(node, 'KILL', pid!);
  await expect.poll(gate).toMatchObject({ restartCount: 1, state: { running: {} } });
  await expect.poll(() => space.gateLog('offline')).toContain(`${space.namespace}/holder`);

  await space.delete('holder');
  await disk.writes('offline');
  expect(disk.problems()).toEqual([]);
});
