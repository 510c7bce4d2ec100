import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { lockFilesOf } from '../../locks/lock-key.ts';
import { writerCommand } from '../support/overlap.ts';
import { bind, mountsOf } from './support/before-mount.ts';
import { BlockDevice, DEVICE_WRITER } from './support/block-device.ts';
import { test } from './support/fixtures.ts';
import { disklock, startDisklock } from './support/host.ts';
import { lockspace, TestLockspace } from './support/lockspace.ts';
import { diskLock, tokenOf } from './support/manifests.ts';
import { processesOf } from './support/node-probes.ts';

const conditionOf = async (space, pod, type = 'disklock.io/Held') =>
  (await space.pod(pod))?.status.conditions?.find((it) => it.type === type);
const withToken = { token: tokenOf('data') };
const unprotected = diskLock('nop', { claimName: 'data', driver: 'nop' });

test.concurrent('a quorum rides out the loss of a volume, and fences at the loss of two', async ({
  cluster,
  space,
  expect,
}) => {
  const [one, two] = cluster.nodes;
  const spec = { driver: 'lease', failoverAfter: '8s', hostIds: { first: 101, last: 120 } };
  await using quorum = await TestLockspace.create(cluster, space, spec, [
    'claim',
    'claim',
    'hostPath',
  ]);
  const disk = await space.disk('data', { lockspace: quorum.name });
  await space.start('a', { node: one, writer: withToken });
  await disk.writes('a');
  await space.start('b', { node: two, writer: withToken });
  await space.waits('b');
  const live = {
    state: 'Live',
    program: 'disklock',
    generation: expect.any(Number),
    timeout: '8s',
  };
  await expect.poll(quorum.status.bind(quorum)).toMatchObject({
    joined: '2/2',
    hosts: expect.arrayContaining([expect.objectContaining(live)]),
    conditions: [{ status: 'True' }, { type: 'Degraded', status: 'False' }],
  });
  expect((await quorum.status()).hosts.filter(({ id }) => id < 101 || id > 120)).toEqual([]);

  const restoreFirst = await quorum.lose(0);
  const lacking = { state: 'Joined', message: expect.stringContaining(`${quorum.name}-0`) };
  await expect.poll(async () => (await quorum.status()).nodes).toMatchObject([lacking, lacking]);
  const versions = async () =>
    (await cluster.get('lockspaces', quorum.name)).metadata.resourceVersion;
  const before = await versions();
  // Longer than a holder lives without renewing.
  await disk.writes('a', 55);
  expect(await versions(), 'nothing is written while nothing changes').toBe(before);
  await space.delete('a');
  await disk.writes('b');

  const restoreSecond = await quorum.lose(1);
  await expect.poll(() => space.events('data')).toMatch(/Fenced: b on/);
  await space.start('c', { node: one, writer: withToken });
  await expect.poll(() => conditionOf(space, 'c')).toMatchObject({ reason: 'LockspaceNotJoined' });
  expect(disk.writers()).toEqual(['a', 'b']);
  // The first volume is stale: it still shows a as the holder.
  await restoreFirst();
  await disk.writes('c');
  await restoreSecond();
  expect(disk.problems()).toEqual([]);
  expect(readdirSync(disk.folder), 'nothing is kept on the claim').toEqual(['log']);
});

test.concurrent("a BeforeMount waiter's volume is not mounted until the holder's is unmounted", async ({
  cluster,
  space,
  expect,
}) => {
  const [one, two] = cluster.nodes;
  await using locks = await TestLockspace.create(cluster, space, {});
  const early = { claimName: 'data', lockspace: locks.name, acquire: 'BeforeMount' };
  const [disk, clock] = [await space.disk('data', early), await space.volume('clock')];
  // Other DiskLocks on the same storage, so that only the disk knows of the holder.
  await space.apply(
    diskLock('same', early),
    diskLock('late', { ...early, acquire: 'BeforeStart' }),
  );
  await space.start('a', { node: one, writer: withToken });
  await disk.writes('a');
  await space.apply(
    space.writerPod('gated', { node: two }),
    space.writerPod('b', { node: two, locks: 'same', writer: { token: tokenOf('same') } }),
    space.writerPod('control', { node: two, locks: 'late' }),
    space.writerPod('plain', { locks: null, claim: 'clock' }),
  );
  await Promise.all([space.waits('b'), space.waits('control'), clock.writes('plain')]);
  const holder = expect.stringContaining(`a on ${one.name}`);
  await expect.poll(() => conditionOf(space, 'gated')).toMatchObject({ message: holder });
  await expect
    .poll(() => conditionOf(space, 'b', 'PodScheduled'))
    .toMatchObject({ message: holder });
  const mounts = async (pod) => mountsOf(cluster, await space.uidOf(pod));
  expect([await mounts('gated'), await mounts('b')]).toEqual([[], []]);
  expect(await mounts('control'), 'an ordinary waiter has it mounted').toHaveLength(1);
  expect(await bind(space, 'b', two, '--dry-run=server')).toContain('bindings.disklock.io');
  expect(await bind(space, 'plain', two, '--dry-run=server')).not.toContain('disklock');
  await space.kubectl(['delete', 'pod', 'gated', 'control']);

  const [uid, [mount]] = [await space.uidOf('a'), await mounts('a')];
  const pin = 'cd "$1"; setsid sleep 120 </dev/null >/dev/null 2>&1 & echo $!';
  const pinned = (await one.run(['sh', '-c', pin, 'sh', mount])).trim();
  try {
    await space.delete('a', { force: true });
    await expect.poll(() => processesOf(one, uid)).toEqual([]);
    await clock.writes('plain', 25);
    expect(await mountsOf(cluster, uid)).toEqual([mount]);
    expect((await space.status('same')).waiters).toMatchObject([{ pod: 'b' }]);
    expect(await mounts('b')).toEqual([]);
  } finally {
    await one.run(['sh', '-c', 'kill "$1"', 'sh', pinned]);
  }
  await disk.writes('b');
  expect(await mountsOf(cluster, uid)).toEqual([]);
  expect([disk.writers(), disk.problems()]).toEqual([['a', 'b'], []]);

  // A fence, too, ends with the unmount.
  await expect.poll(() => space.status('same')).toMatchObject({ holders: [{ pod: 'b' }] });
  const fenced = await space.uidOf('b');
  await space.kubectl([
    'annotate',
    'disklock/same',
    `disklock.io/break-token=${disk.turnOf('b').token}`,
  ]);
  await expect.poll(() => space.status('same')).toMatchObject({ phase: 'Free' });
  expect(await mountsOf(cluster, fenced)).toEqual([]);
});

test.concurrent('a raw block device is locked as one from two namespaces', async ({
  cluster,
  space,
  newSpace,
  expect,
}) => {
  const [one, two] = cluster.nodes;
  const other = await newSpace();
  await using locks = await TestLockspace.create(cluster, space, { driver: 'lease' });
  await using device = await BlockDevice.attach(space);
  const indirect = { claimName: 'data', lockspace: locks.name };
  for (const it of [space, other]) {
    await device.offerTo(it);
    await it.apply(diskLock('data', indirect));
  }
  await space.apply(
    diskLock('nop', { ...indirect, driver: 'nop' }),
    diskLock('wwid', { ...indirect, keyFrom: 'WWID' }),
  );
  const container = DEVICE_WRITER;
  await space.start('a', { node: one, container });
  await device.writes('a');
  await other.start('b', { node: two, container });
  await space.start('unnamed', { node: one, container, locks: 'wwid' });
  await other.waits('b');
  await expect
    .poll(() => conditionOf(space, 'unnamed'))
    .toMatchObject({
      reason: 'DeviceUnnamed',
      message: expect.stringMatching(/by WWID: its device \(7:\d+\) has none/),
    });
  await space.delete('a');
  await device.writes('b');
  expect([device.writers(), device.problems()]).toEqual([['a', 'b'], []]);

  await space.start('control', { node: one, container, locks: 'nop' });
  await expect.poll(() => device.problems()).not.toEqual([]);
});

test.concurrent('a pod and a host command exclude each other through a Lockspace, which outlasts its holders', async ({
  cluster,
  space,
  expect,
}) => {
  const [one, two] = cluster.nodes;
  await using locks = await TestLockspace.create(cluster, space, { failoverAfter: '6s' }, [
    'claim',
  ]);
  const disk = await space.disk('data', { lockspace: locks.name });
  const run = ['run', '--lockspace', locks.directories[0], disk.path];
  const writer = writerCommand(join(disk.path, 'log'), 'host', { token: '$DISKLOCK_TOKEN' });
  using command = startDisklock(space, [...run, '--', ...writer]);
  await disk.writes('host');
  await space.start('a', { node: one, writer: withToken });
  await space.waits('a');
  command.child.kill();
  await disk.writes('a');
  expect(readdirSync(locks.directories[0])).toContain(lockFilesOf(disk.path).fcntl);

  // The holder's node loses the Lockspace's pod, and the holder renews through its own descriptors.
  await locks.patch({ nodeSelector: { 'kubernetes.io/hostname': two.name } });
  await expect
    .poll(async () => (await locks.status()).nodes)
    .toMatchObject([{ node: one.name, state: 'Leaving' }, { node: two.name }]);
  await expect
    .poll(async () => (await locks.pods()).map((it) => it.spec.nodeName))
    .not.toContain(one.name);
  await disk.writes('a', 42);
  expect(await disklock(space, [...run, '--timeout=0', '--', 'true'])).toMatchObject({ code: 75 });

  await locks.delete();
  await expect
    .poll(() => locks.condition('Ready'))
    .toMatchObject({
      reason: 'DeletionBlocked',
      message: expect.stringContaining(`${space.namespace}/a on ${one.name}`),
    });
  await expect(space.start('late')).rejects.toThrow(/being deleted/);
  await disk.writes('a');
  await space.delete('a');
  await expect.poll(() => cluster.get('lockspaces', locks.name)).toBeUndefined();
  await expect.poll(() => locks.pods()).toEqual([]);
  expect([disk.writers(), disk.problems()]).toEqual([['host', 'a'], []]);
});

test.concurrent('a namespaceSelector is enforced at admission, and again on the node', async ({
  cluster,
  space,
  expect,
}) => {
  const [one] = cluster.nodes;
  await using locks = await TestLockspace.create(cluster, space, {
    namespaceSelector: { matchLabels: { locks: 'yes' } },
    nodeSelector: { 'kubernetes.io/hostname': one.name },
  });
  const label = (change) => cluster.kubectl(['label', 'namespace', space.namespace, change]);
  const disk = await space.disk('data', {
    claimName: undefined,
    lockspace: locks.name,
    key: '../$(a key)',
  });
  await expect(space.start('a')).rejects.toThrow(/does not select the namespace/);
  await label('locks=yes');
  await space.start('a');
  await disk.writes('a');
  await space.start('b');
  await space.waits('b');

  await label('locks-');
  await expect
    .poll(() => conditionOf(space, 'b'))
    .toMatchObject({ reason: 'NamespaceNotSelected' });
  await disk.writes('a');
  await space.delete('a');
  await expect.poll(() => space.pod('a')).toBeUndefined();
  await expect.poll(() => space.status()).toMatchObject({ holders: [] });
  expect(disk.writers()).toEqual(['a']);
  await label('locks=yes');
  await disk.writes('b');
  expect(disk.problems()).toEqual([]);
});

test.concurrent('driver: lease on a claim needs nothing else', async ({
  cluster,
  space,
  expect,
}) => {
  const disk = await space.disk('data', { driver: 'lease' });
  await space.start('a', { node: cluster.nodes[0], writer: withToken });
  await disk.writes('a');
  await space.start('b', { node: cluster.nodes[1], writer: withToken });
  await space.waits('b');
  await space.delete('a');
  await disk.writes('b');
  expect([disk.writers(), disk.problems()]).toEqual([['a', 'b'], []]);
  expect(readFileSync(join(disk.folder, '.disklock'), 'latin1')).toMatch(/^disklock 1 lease\n/);

  await space.apply(unprotected, space.writerPod('control', { locks: 'nop' }));
  await expect.poll(() => disk.problems()).not.toEqual([]);
});

test.concurrent('what cannot work is refused, and where a lock lives cannot change', async ({
  cluster,
  space,
  expect,
}) => {
  const name = space.namespace;
  const volumes = [{ claimName: name }];
  const three = ['/a', '/b', '/c'].map((hostPath) => ({ hostPath }));
  const indirect = { claimName: 'data', lockspace: name };
  const keyed = { ...indirect, key: 'a' };
  await space.apply(lockspace(name, { volumes }), diskLock('kept', keyed));
  try {
    const cases = [
      [lockspace('new', { volumes: three }), /need driver: lease/],
      [lockspace('new', { volumes: three.slice(1), driver: 'lease' }), /1, 3 or 5/],
      [lockspace('new', { volumes: [three[1], ...three.slice(1)], driver: 'lease' }), /each once/],
      [lockspace('new', { volumes: [{ hostPath: '/a/..' }] }), /absolute path/],
      [lockspace('new', { volumes: [{}] }), /either claimName or hostPath/],
      [lockspace('new', { volumes, name: '../a' }), /use letters/],
      [lockspace('new', { volumes, driver: 'lease', hostIds: { first: 9, last: 8 } }), /exceed/],
      [lockspace(name, { volumes: [three[0]] }), /volumes cannot be changed/],
      [lockspace(name, { volumes, driver: 'lease' }), /driver cannot be changed/],
      [diskLock('new', { claimName: undefined }), /give claimName, or else/],
      [diskLock('new', { key: 'a' }), /need a lockspace/],
      [diskLock('new', { acquire: 'BeforeMount' }), /need a lockspace/],
      [diskLock('new', { ...keyed, keyFrom: 'Volume' }), /not both/],
      [
        diskLock('new', { ...indirect, keyFrom: 'WWID', acquire: 'BeforeMount' }),
        /before it is mounted/,
      ],
      [diskLock('kept', indirect), /key cannot be changed/],
      [diskLock('kept', { ...keyed, lockspace: 'other' }), /lockspace cannot be changed/],
      [diskLock('kept', { ...keyed, acquire: 'BeforeMount' }), /acquire cannot be changed/],
    ];
    const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items: cases.map(([it]) => it) });
    const { stderr } = await space.tryKubectl(['apply', '--filename=-', '--dry-run=server'], list);
    expect(stderr.split(/^(?=Error from server)/m)).toEqual(
      cases.map(([, it]) => expect.stringMatching(it)),
    );
    await expect
      .poll(() => cluster.kubectl(['get', 'lockspace', name]))
      .toMatch(/fcntl +0\/2 +False +True +ClaimUnusable/);
  } finally {
    await cluster.kubectl(['delete', '--wait=false', 'lockspace', name]);
  }
});
