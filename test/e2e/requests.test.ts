// Templates and disklock.io/volumes: what admission resolves, and what the operator creates.
import { until } from '../cluster/exec.ts';
import { test } from './support/fixtures.ts';
import { deploymentOf, diskLock, PARKED, statefulSetOf } from './support/manifests.ts';

const RESOLVED = 'disklock.io/resolved-locks';
const byVolumes = (volumes, more = {}) => ({
  locks: null,
  annotations: { 'disklock.io/volumes': volumes },
  ...more,
});
const lockNames = async (cluster, space) =>
  (await cluster.list('disklocks', space.namespace)).map((it) => it.metadata.name);

test.concurrent('a pod keeps the lock that its label named, whatever the label becomes', async ({
  space,
  expect,
}) => {
  const disk = await space.volume();
  await space.volume('other');
  await space.apply(
    diskLock('db-a', { claimName: 'data' }),
    diskLock('db-b', { claimName: 'other' }),
  );
  const pods = ['first', 'second'].map((name) => {
    const pod = space.writerPod(name, { locks: 'db-{metadata.labels.shard}' });
    pod.metadata.labels.shard = 'a';
    return pod;
  });
  await space.apply(pods[0]);
  await disk.writes('first');
  await space.apply(pods[1]);
  await space.waits('second');
  // Applying the manifest again must not run into the rule that annotations cannot change.
  for (const pod of pods) pod.metadata.labels.shard = 'b';
  await space.apply(...pods);
  await expect(
    space.kubectl(['annotate', 'pod/second', '--overwrite', `${RESOLVED}=db-b:exclusive`]),
  ).rejects.toThrow(/cannot be added, changed or removed/);
  await disk.writes('first', 10);
  await space.delete('first');
  await disk.writes('second');
  expect(disk.problems()).toEqual([]);
  await expect.poll(() => space.status('db-a')).toMatchObject({ holders: [{ pod: 'second' }] });
  expect(await space.status('db-b')).not.toHaveProperty('token');
});

test.concurrent("a StatefulSet's claims each get a DiskLock, which goes with its claim", async ({
  cluster,
  space,
  expect,
}) => {
  const names = ['data-db-0', 'data-db-1'];
  const [disk] = await Promise.all(names.map((name) => space.volume(name)));
  const pod = space.writerPod('db', byVolumes('data', { spec: { volumes: [] } }));
  await space.apply(statefulSetOf(pod, { replicas: 2, podManagementPolicy: 'Parallel' }));
  for (const [index, name] of names.entries()) {
    await expect
      .poll(() => space.status(name))
      .toMatchObject({ holders: [{ pod: `db-${index}` }] });
    const { uid } = (await cluster.get('persistentvolumeclaims', name, space.namespace)).metadata;
    const { metadata } = await cluster.get('disklocks', name, space.namespace);
    expect(metadata.ownerReferences).toMatchObject([{ kind: 'PersistentVolumeClaim', name, uid }]);
  }
  await space.start('rival', byVolumes('*', { claim: 'data-db-0' }));
  await space.waits('rival');
  await space.kubectl(['delete', '--wait=false', 'statefulset/db', 'pvc/data-db-1']);
  await disk.writes('rival');
  expect([disk.writers(), disk.problems()]).toEqual([['db-0', 'rival'], []]);
  expect(await space.events('db-0')).not.toMatch(/DiskLockMissing|UnlockedPod/);
  await expect.poll(() => lockNames(cluster, space)).toEqual(['data-db-0']);
});

test.concurrent('a dry run creates no DiskLock, and neither does a pod that is refused', async ({
  cluster,
  space,
  expect,
}) => {
  await Promise.all(['tried', 'refused', 'real'].map((name) => space.volume(name)));
  const tried = await space.dryRun(space.writerPod('a', byVolumes('data', { claim: 'tried' })));
  expect(tried.metadata.annotations[RESOLVED]).toBe('tried:exclusive');
  const invalid = byVolumes('data', { claim: 'refused', container: { image: '' } });
  await expect(space.start('b', invalid)).rejects.toThrow(/image: Required value/);
  await space.start('c', byVolumes('data', { claim: 'real', spec: PARKED }));
  await until('the DiskLock of the real pod', () => space.status('real'));
  expect(await lockNames(cluster, space)).toEqual(['real']);
});

test.concurrent('a pod that comes before its claim runs, once a quota lets its DiskLock be made', async ({
  space,
  expect,
}) => {
  const hard = { 'count/disklocks.disklock.io': '0' };
  await space.apply({
    apiVersion: 'v1',
    kind: 'ResourceQuota',
    metadata: { name: 'q' },
    spec: { hard },
  });
  await space.start('app', byVolumes('data'));
  const disk = await space.volume();
  await expect.poll(() => space.events('app')).toMatch(/Warning DiskLockNotCreated: .*quota/);
  expect(disk.writers()).toEqual([]);
  await space.kubectl(['delete', 'quota/q']);
  await disk.writes('app');
});

test.concurrent('annotations as people type them give the pod that clean ones do', async ({
  space,
  expect,
}) => {
  await space.apply(diskLock('mine', { claimName: 'data' }), diskLock('cache'), diskLock('base'));
  const admitted = async (annotations) => {
    const { spec } = space.writerPod('app');
    const yaml = `apiVersion: v1\nkind: Pod\nspec: ${JSON.stringify(spec)}\nmetadata:\n  name: app\n  annotations:\n${annotations}`;
    const pod = await space.dryRun(yaml.replaceAll('\n', '\r\n'));
    return [pod.metadata.annotations[RESOLVED], pod.spec];
  };
  const clean = await admitted(`
    disklock.io/locks: base:readonly,cache:shared,mine
    disklock.io/timeout: 90s`);
  expect(clean[0]).toBe('base:readonly,cache:shared,mine:exclusive');
  expect(
    await admitted(`
    disklock.io/locks: |
      - Cache: Shared
      - base : RO,
      - cache:shared
    disklock.io/volumes: >
      data,
      data,
    disklock.io/timeout: " 1m30s "`),
  ).toEqual(clean);
});

test.concurrent('what cannot be resolved is refused with its cause', async ({ space, expect }) => {
  const unnamed = space.writerPod('app', { locks: 'db-{metadata.name}' });
  unnamed.metadata = { generateName: 'app-', annotations: unnamed.metadata.annotations };
  await expect(space.dryRun(unnamed)).rejects.toThrow(/gets that field later\. Use a label/);
  const many = Array.from({ length: 33 }, (_, index) => `l${index}`).join();
  for (const [options, message] of [
    [
      { locks: 'data:shared', annotations: { 'disklock.io/volumes': 'data' } },
      /both shared and exclusive/,
    ],
    [{ locks: many }, /33 locks\. The limit is 32/],
    [{ locks: 'a,'.repeat(100_000) }, /The limit is 4096/],
    [{ locks: `{${'a.'.repeat(40)}a}` }, /The limit is 32 keys/],
    [{ locks: null, annotations: { [RESOLVED]: 'data:exclusive' } }, /asks for no lock/],
    [byVolumes('\u001b[2J'), /"\\u\{1b\}\[2J", which is not a volume's name/],
  ]) {
    await expect(space.dryRun(space.writerPod('app', options))).rejects.toThrow(message);
  }
});

test.concurrent('disklock.io/volumes anywhere but on the pod template draws a warning', async ({
  space,
  expect,
}) => {
  const annotations = { 'disklock.io/volumes': 'data' };
  const pod = space.writerPod('app', { locks: null });
  const onWorkload = { ...deploymentOf(pod), metadata: { name: 'app', annotations } };
  const onClaim = statefulSetOf(pod);
  onClaim.spec.volumeClaimTemplates[0].metadata.annotations = annotations;
  for (const workload of [onWorkload, onClaim]) {
    expect(await space.complaints(workload)).toMatch(/^Warning.*Move it to the pod template/);
  }
});
