import { writerCommand } from '../support/overlap.ts';
import { test } from './support/fixtures.ts';
import { disklock, startDisklock } from './support/host.ts';
import { deploymentOf, tokenOf } from './support/manifests.ts';

/** Writes on for a second after SIGTERM, so that a lock given up too early shows in the log. */
const writer = { token: tokenOf('data'), linesAfterTerm: 10 };

test.concurrent('two workloads take turns', async ({ cluster, space, expect }) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk();
  await space.apply(deploymentOf(space.writerPod('first', { node: node1, writer })));
  const first = await disk.writerAt(0);
  await space.apply(deploymentOf(space.writerPod('second', { node: node2, writer })));
  await expect.poll(async () => (await space.status())?.waiters).toHaveLength(1);
  await disk.writes(first, 20);

  await space.kubectl(['delete', 'deployment/first', '--wait=false']);
  await disk.writes(await disk.writerAt(1));
  expect(disk.writers()).toEqual([first, expect.stringMatching(/^second-/)]);
  expect(disk.problems()).toEqual([]);
});

test.concurrent('one workload on two nodes has one writer', async ({ space, expect }) => {
  const disk = await space.disk();
  const { metadata, spec } = space.writerPod('app', { writer });
  await space.apply({
    ...deploymentOf({ metadata, spec }),
    kind: 'DaemonSet',
  });
  for (const position of [0, 1]) {
    const holder = await disk.writerAt(position);
    await expect.poll(async () => (await space.status())?.waiters).toHaveLength(1);
    const nodes = (await space.pods()).map((pod) => pod.spec?.nodeName);
    expect(new Set(nodes).size).toBe(2);
    await disk.writes(holder, 10);
    await space.delete(holder);
  }
  await disk.writes(await disk.writerAt(2));
  expect(disk.problems()).toEqual([]);
});

// ReadWriteOnce does not separate pods on one node, and neither would POSIX locks in one process.
test.concurrent.for([
  { driver: 'fcntl', outcome: 'waits for one that takes 10 s to stop', overlaps: 0 },
  { driver: 'nop', outcome: 'overlaps with the nop driver (control)', overlaps: 1 },
])('a pod on the same node $outcome', async ({ driver, overlaps }, { cluster, space, expect }) => {
  const [node] = cluster.nodes;
  const disk = await space.disk('data', { driver }, { accessMode: 'ReadWriteOnce' });
  await space.start('old', { node, writer: { linesAfterTerm: 100 } });
  await disk.writes('old');
  await space.start('new', { node });
  await (driver === 'nop' ? disk.writes('new') : space.waits('new'));

  const linesBefore = disk.turnOf('old')!.lineCount;
  await space.delete('old');
  await expect.poll(() => space.pod('old')).toBeUndefined();
  await disk.writes('new');
  expect(disk.turnOf('old')!.lineCount).toBeGreaterThanOrEqual(linesBefore + 100);
  expect(disk.verdict().overlaps).toHaveLength(overlaps);
  expect(disk.verdict().damage).toEqual([]);
});

test.concurrent('DiskLocks in two namespaces exclude each other on the same storage', async ({
  cluster,
  newSpace,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const [ours, theirs] = [await newSpace(), await newSpace()];
  const disk = await ours.disk();
  await theirs.disk('other', {}, { on: disk });
  await ours.start('a', { node: node1, writer });
  await disk.writes('a');
  await theirs.start('b', {
    node: node2,
    locks: 'other',
    claim: 'other',
    writer: { token: tokenOf('other') },
  });
  await expect.poll(() => theirs.gateLog('b')).toContain(`${ours.namespace}/a`);
  await disk.writes('a', 20);

  await ours.delete('a');
  await disk.writes('b');
  expect(disk.writers()).toEqual(['a', 'b']);
  expect(disk.problems()).toEqual([]);
});

test.concurrent('a pod and `disklock run` exclude each other', async ({ space, expect }) => {
  const disk = await space.disk();
  await space.start('before', { writer });
  await disk.writes('before');
  const refused = await disklock(space, ['run', '--timeout', '0', disk.path, '--', 'true']);
  expect(refused.code).toBe(75);

  const command = writerCommand(`${disk.path}/log`, 'host', { token: '$DISKLOCK_TOKEN' });
  using host = startDisklock(space, ['run', disk.path, '--', ...command]);
  await expect.poll(host.said).toContain(`${space.namespace}/before`);
  await space.delete('before');
  await disk.writes('host');

  await space.start('after', { writer });
  await space.waits('after');
  await disk.writes('host', 20);
  host.child.kill('SIGTERM');
  await disk.writes('after');
  expect(disk.writers()).toEqual(['before', 'host', 'after']);
  expect(disk.problems()).toEqual([]);
});

test.concurrent('shared pods run together, and never with an exclusive one', async ({
  cluster,
  space,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const shared = { locks: 'data:shared', writer: { shared: true, linesAfterTerm: 10 } };
  const disk = await space.disk();
  await space.start('shared-1', { ...shared, node: node1 });
  await disk.writes('shared-1');
  await space.start('shared-2', { ...shared, node: node2 });
  await disk.writes('shared-2');
  await disk.writes('shared-1');

  await space.start('exclusive', { node: node1, writer });
  await space.waits('exclusive');
  await space.delete('shared-1');
  await expect.poll(() => space.pod('shared-1')).toBeUndefined();
  await disk.writes('shared-2', 20);
  await space.delete('shared-2');
  await disk.writes('exclusive');

  await space.start('shared-3', { ...shared, node: node2 });
  await space.waits('shared-3');
  await space.delete('exclusive');
  await disk.writes('shared-3');
  expect(disk.writers()).toEqual(['shared-1', 'shared-2', 'exclusive', 'shared-3']);
  expect(disk.problems()).toEqual([]);
});

test.concurrent('a readonly pod runs beside the holder', async ({ space, expect }) => {
  const disk = await space.disk();
  await space.start('holder');
  await disk.writes('holder');
  await space.start('reader', {
    locks: 'data:readonly',
    spec: { restartPolicy: 'Never' },
    container: {
      command: ['head', '-n1', '/data/log'],
      volumeMounts: [{ name: 'data', mountPath: '/data', readOnly: true }],
    },
  });
  await expect.poll(async () => (await space.pod('reader'))?.status?.phase).toBe('Succeeded');
  expect(await space.kubectl(['logs', 'reader'])).toBe('holder 1\n');
  await disk.writes('holder');
});

test.concurrent('pods that ask for "a, b" and "b, a" all get their turn', async ({
  cluster,
  space,
  expect,
}) => {
  const disk = await space.disk('a');
  await space.disk('b');
  const common = { claim: 'a', spec: { restartPolicy: 'Never' } };
  await space.start('starter', { ...common, locks: 'a, b' });
  await disk.writes('starter');
  const rivals = ['a, b', 'b, a', 'b, a', 'a, b'].map((locks, index) =>
    space.writerPod(`rival-${index}`, {
      ...common,
      locks,
      node: cluster.nodes[index % 2],
      writer: { lines: 5, token: tokenOf('a') },
    }),
  );
  await space.apply(...rivals);
  for (const rival of rivals) await space.waits(rival.metadata!.name!);

  await space.delete('starter');
  await disk.writerAt(4);
  await expect
    .poll(() =>
      disk
        .verdict()
        .turns.slice(1)
        .map((turn) => turn.lineCount),
    )
    .toEqual([5, 5, 5, 5]);
  expect(disk.problems()).toEqual([]);
});

test.concurrent('a waiter holds none of its locks', async ({ space, expect }) => {
  const a = await space.disk('a');
  const b = await space.disk('b');
  const c = await space.disk('c');
  await space.start('has-b', { locks: 'b', claim: 'b' });
  await b.writes('has-b');
  await space.start('wants-all', { locks: 'a, b, c', claim: 'a' });
  await space.waits('wants-all');

  // Whichever end the waiter starts from, it must have let go of that one.
  await space.start('wants-rest', { locks: 'c, a', claim: 'a' });
  await a.writes('wants-rest');
  await space.delete('has-b');
  await expect.poll(() => space.pod('has-b')).toBeUndefined();
  const ran = await disklock(space, ['run', '--timeout', '30s', b.path, '--', 'true']);
  expect(ran).toMatchObject({ code: 0 });

  await space.delete('wants-rest');
  await a.writes('wants-all');
  expect((await disklock(space, ['run', '--timeout', '0', c.path, '--', 'true'])).code).toBe(75);
  expect(a.writers()).toEqual(['wants-rest', 'wants-all']);
  expect(a.problems()).toEqual([]);
});
