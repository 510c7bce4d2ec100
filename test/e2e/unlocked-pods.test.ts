import { CHART, RELEASE, SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import { until } from '../cluster/exec.ts';
import { test } from './support/fixtures.ts';
import { deploymentOf, diskLock, PARKED, statefulSetOf } from './support/manifests.ts';

const UNLOCKED = { locks: null };
const setPolicy = (space, unlockedPods) => space.apply(diskLock('data', { unlockedPods }));

/** The API server reads DiskLocks from a cache, and finds their kind up to 30 s after the install. */
const eventuallySays = (expect, space, object, message) =>
  expect.poll(() => space.complaints(object)).toMatch(message);

test.concurrent("Deny keeps an unrelated pod off a holder's disk; Warn lets it write, and tells", async ({
  space,
  expect,
}) => {
  const disk = await space.disk('data', { unlockedPods: 'Deny' });
  await space.start('vm');
  await disk.writes('vm');
  const stranger = space.writerPod('stranger', UNLOCKED);
  await eventuallySays(expect, space, stranger, /forbidden.*unlockedPods: Deny/);
  await expect(space.apply(stranger)).rejects.toThrow(
    /Add the annotation disklock\.io\/locks: data/,
  );
  await disk.writes('vm');
  expect(disk.problems()).toEqual([]);

  await setPolicy(space, 'Warn');
  await eventuallySays(expect, space, stranger, /^Warning.*unlockedPods: Warn/);
  const applied = await space.tryKubectl(['apply', '--filename=-'], JSON.stringify(stranger));
  expect(applied).toMatchObject({ code: 0, stderr: expect.stringMatching(/^Warning.*"data"/) });
  await disk.writes('stranger');
  await disk.writes('vm');
  expect(disk.problems()).not.toEqual([]);
  const { nodeName } = (await space.pod('stranger')).spec;
  await expect
    .poll(() => space.status())
    .toMatchObject({ unlockedPods: [{ pod: 'stranger', node: nodeName }], unlockedPodCount: 1 });
  for (const name of ['stranger', 'data']) {
    await expect.poll(() => space.events(name)).toMatch(/Warning UnlockedPod: .*used by stranger/);
  }
  await space.delete('stranger');
  await expect.poll(() => space.status()).not.toHaveProperty('unlockedPods');
});

test.concurrent('a pod that was there before the DiskLock is listed and left alone, until Allow', async ({
  space,
  expect,
}) => {
  await space.start('old', { ...UNLOCKED, spec: PARKED });
  await space.start('elsewhere', { ...UNLOCKED, claim: 'other', spec: PARKED });
  await setPolicy(space, 'Deny');
  await expect.poll(() => space.status()).toMatchObject({ unlockedPods: [{ pod: 'old' }] });
  const next = space.writerPod('next', UNLOCKED);
  await eventuallySays(expect, space, next, /forbidden/);
  await space.kubectl(['label', 'pod/old', 'still=editable']);
  await setPolicy(space, 'Allow');
  await expect.poll(() => space.status()).not.toHaveProperty('unlockedPods');
  await eventuallySays(expect, space, next, /^$/);
});

test.concurrent('Deny admits every way of asking, and no other lock in its place', async ({
  space,
  newSpace,
  expect,
}) => {
  const file = (path) => ({ claimName: 'images', path, unlockedPods: 'Deny' });
  await space.apply(
    diskLock('vm1', file('vm1.img')),
    diskLock('vm2', file('vm2.img')),
    diskLock('metadata', { claimName: 'data', path: 'meta' }),
    diskLock('keyed', { claimName: undefined, lockspace: 'none', key: 'a', unlockedPods: 'Deny' }),
    diskLock('data', { unlockedPods: 'Deny' }),
  );
  const pod = (options) => space.writerPod('data', options);
  await eventuallySays(expect, space, pod(UNLOCKED), /forbidden/);
  const volumeMounts = [{ name: 'data', mountPath: '/data', readOnly: true }];
  for (const options of [
    { locks: '{metadata.labels.app}' },
    { locks: 'Data: RO', container: { volumeMounts } },
    { locks: null, annotations: { 'disklock.io/volumes': '*' } },
    { locks: 'vm1', claim: 'images' },
    { locks: null, claim: 'unguarded' },
  ]) {
    expect([options, await space.complaints(pod(options))]).toEqual([options, '']);
  }
  for (const options of [
    { locks: 'metadata' },
    { locks: 'vm1', annotations: { 'disklock.io/resolved-locks': 'data:exclusive' } },
    { locks: 'data', claim: 'images' },
  ]) {
    expect(await space.complaints(pod(options))).toMatch(/forbidden.*unlockedPods: Deny/);
  }
  expect(await (await newSpace()).complaints(pod(UNLOCKED))).toBe('');

  await space.start('one', { locks: 'vm1', claim: 'images', spec: PARKED });
  await setPolicy(space, 'Warn');
  await eventuallySays(expect, space, pod({ locks: 'metadata' }), /^Warning.*\n$/);
  await space.start('two', { locks: 'metadata', spec: PARKED });
  await until('the second to be listed', async () => (await space.status())?.unlockedPods);
  expect(await space.status('vm2')).not.toHaveProperty('unlockedPods');
});

test.concurrent('whoever applies a workload is warned for its pods', async ({ space, expect }) => {
  await space.apply(diskLock('data-db-0', { unlockedPods: 'Deny' }), diskLock('data'));
  const deployment = (options) => deploymentOf(space.writerPod('app', options));
  await eventuallySays(expect, space, deployment(UNLOCKED), /^Warning.*run beside its holder/);
  const set = (name) =>
    statefulSetOf(space.writerPod(name, { ...UNLOCKED, spec: { volumes: [] } }));
  expect(await space.complaints(set('db'))).toMatch(/^Warning.*"data-db-0".*will be refused/);
  expect(await space.complaints(set('db-0'))).toBe('');
  expect(await space.complaints(deployment({}))).toBe('');
});

test('an exempt namespace admits the pod and lists it, and no other namespace does', async ({
  cluster,
  space,
  newSpace,
  expect,
}) => {
  const other = await newSpace();
  const pod = space.writerPod('stranger', { ...UNLOCKED, spec: PARKED });
  for (const it of [space, other]) {
    await setPolicy(it, 'Deny');
    await eventuallySays(expect, it, pod, /forbidden/);
  }
  await cluster.helm([
    'upgrade',
    RELEASE,
    CHART,
    `--namespace=${SYSTEM_NAMESPACE}`,
    '--reuse-values',
    `--set=unlockedPods.exemptNamespaces={${space.namespace}}`,
  ]);
  await eventuallySays(expect, space, pod, /^$/);
  expect(await other.complaints(pod)).toMatch(/forbidden/);
  await space.apply(pod);
  await expect.poll(() => space.status()).toMatchObject({ unlockedPods: [{ pod: 'stranger' }] });
});
