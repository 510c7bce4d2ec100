import { SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import { bind, mountsOf } from './support/before-mount.ts';
import { test } from './support/fixtures.ts';
import { disklock } from './support/host.ts';
import { TestLockspace } from './support/lockspace.ts';
import { diskLock } from './support/manifests.ts';
import { readySidecar } from './support/node-probes.ts';

test('a grant before the start outlasts the sidecar, and is given back if the pod never starts', async ({
  cluster,
  space,
  expect,
}) => {
  const [node, other] = cluster.nodes;
  await using locks = await TestLockspace.create(cluster, space, {});
  await expect.poll(() => locks.status()).toMatchObject({ joined: '2/2' });
  const early = { claimName: undefined, lockspace: locks.name, acquire: 'BeforeMount' };
  const pods = ['unbound', 'deleted', 'slow'];
  // None can start before its ConfigMap exists.
  const podOf = (name, spec) =>
    space.writerPod(name, {
      node,
      locks: name,
      spec: { volumes: [{ name: 'data', configMap: { name } }], ...spec },
      container: { command: ['cat', `/run/disklock/${name}/token`] },
    });
  await space.apply(
    ...pods.map((key) => diskLock(key, { ...early, key })),
    // With a gate of its own, a pod's binding passes our check and then fails.
    podOf('unbound', { schedulingGates: [{ name: 'example.com/never' }] }),
    podOf('deleted'),
    podOf('slow', { restartPolicy: 'Never' }),
  );
  await expect.poll(async () => (await space.pod('unbound')).spec.schedulingGates).toHaveLength(1);
  // The grant follows the scheduler from one node to the next.
  for (const it of [other, node])
    expect(await bind(space, 'unbound', it)).toContain('schedulingGates');
  const held = { holders: [{ node: node.name }] };
  for (const pod of pods) await expect.poll(() => space.status(pod)).toMatchObject(held);

  const sidecar = await readySidecar(cluster, node);
  await cluster.kubectl(['delete', 'pod', sidecar, `--namespace=${SYSTEM_NAMESPACE}`]);
  await space.kubectl(['create', 'configmap', 'slow']);
  await space.delete('deleted');
  await expect.poll(async () => (await space.pod('slow')).status.phase).toBe('Succeeded');
  expect(await space.kubectl(['logs', 'slow'])).toBe('1\n');
  for (const pod of pods)
    await expect.poll(() => space.status(pod)).toMatchObject({ phase: 'Free' });
  const show = ['show', '--json', '--lockspace', locks.directories[0], '--key'];
  const shown = await Promise.all(pods.map((key) => disklock(space, [...show, key])));
  expect(shown.map(({ stdout }) => JSON.parse(stdout))).toMatchObject(
    [2, 1, 1].map((token) => ({ held: false, token })),
  );

  await space.delete('unbound');
  const names = '--output=jsonpath={.webhooks[*].name}';
  await expect
    .poll(() => cluster.kubectl(['get', 'mutatingwebhookconfiguration/disklock-operator', names]))
    .toBe('pods.disklock.io');
  await readySidecar(cluster, node);
});

test('after a reboot, a BeforeMount pod is unmounted again before its successor is mounted', async ({
  cluster,
  space,
  expect,
  onTestFinished,
}) => {
  const [one, two] = cluster.nodes;
  await using locks = await TestLockspace.create(cluster, space, { failoverAfter: '4s' });
  const early = { claimName: 'data', lockspace: locks.name, acquire: 'BeforeMount' };
  const disk = await space.disk('data', early);
  await space.apply(diskLock('same', early));
  await space.start('a', { node: one });
  await disk.writes('a');
  await space.start('b', { node: two, locks: 'same' });
  await space.waits('b');
  const uid = await space.uidOf('a');

  onTestFinished(() => cluster.nodesReady());
  await one.powerOff();
  await one.boot();
  await expect.poll(async () => (await space.status('same')).holders).toMatchObject([{ pod: 'b' }]);
  expect(await mountsOf(cluster, uid)).toEqual([]);
  expect(await space.events('data')).toMatch(/Fenced: a on .* after a reboot/);
  await disk.writes('b');
  expect([disk.writers(), disk.problems()]).toEqual([['a', 'b'], []]);
  await readySidecar(cluster, one);
});
