import { X509Certificate } from 'node:crypto';
import { issue } from '../../operator/certificates/certificate.ts';
import { SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import { until } from '../cluster/exec.ts';
import { test } from './support/fixtures.ts';
import { operators, scaleOperator } from './support/health.ts';
import { diskLock } from './support/manifests.ts';
import { PlayedNode } from './support/played-node.ts';

const ours = (cluster, ...args) => cluster.kubectl([`--namespace=${SYSTEM_NAMESPACE}`, ...args]);
const admits = (space) =>
  space.kubectl(
    ['create', '--dry-run=server', '--filename=-'],
    JSON.stringify(space.writerPod('probe')),
  );

async function leader(cluster) {
  const identity = await ours(
    cluster,
    'get',
    'lease/disklock-operator',
    '--output=jsonpath={.spec.holderIdentity}',
  );
  return identity.split('_')[0];
}

test('with the operator down, plain pods start, locked ones are refused and holders run on', async ({
  cluster,
  space,
  expect,
}) => {
  const disk = await space.disk('data', { unlockedPods: 'Deny' });
  await space.volume('other');
  const holder = space.writerPod('holder');
  holder.metadata.finalizers = ['example.com/keep'];
  await space.apply(holder);
  await disk.writes('holder');
  await scaleOperator(cluster, 0);
  try {
    await expect(space.start('refused')).rejects.toThrow(
      /failed calling webhook "pods\.disklock\.io"/,
    );
    await expect
      .poll(() => space.complaints(space.writerPod('stranger', { locks: null })))
      .toMatch(/unlockedPods: Deny/);
    await space.start('plain', { locks: null, claim: 'other' });
    await expect.poll(async () => (await space.pod('plain')).status.phase).toBe('Running');
    await space.kubectl([
      'patch',
      'pod/holder',
      '--type=merge',
      '--patch={"metadata":{"finalizers":null}}',
    ]);
    await expect(space.kubectl(['annotate', 'pod/holder', 'disklock.io/locks-'])).rejects.toThrow(
      /cannot be added/,
    );
    await disk.writes('holder');
  } finally {
    await scaleOperator(cluster, 2);
  }
  await expect.poll(() => admits(space)).toContain('created');
  expect([disk.turnOf('holder').starts, disk.problems()]).toEqual([1, []]);
});

test('a new leader takes over with no pod refused, and rewrites nothing', async ({
  cluster,
  space,
  expect,
}) => {
  await space.apply(diskLock('data'));
  await using node = await PlayedNode.join(cluster, space);
  await node.start('holder');
  await node.report({ pod: 'holder', token: 1 });
  await expect.poll(() => space.events('holder')).toContain('Normal Held');
  await expect.poll(() => space.events('data')).toContain('Acquired');
  const versions = async () =>
    [
      await space.pod('holder'),
      await cluster.get('disklocks', 'data', space.namespace),
      await cluster.get('locknodes', node.name),
      ...(await cluster.list('events', space.namespace)),
    ].map((it) => it.metadata.resourceVersion);
  const before = await versions();

  const first = await until('a leader', async () => (await leader(cluster)) || undefined);
  await ours(cluster, 'delete', 'pod', first, '--wait=false');
  while (await cluster.get('pods', first, SYSTEM_NAMESPACE)) await admits(space);
  // Queued behind everything that existed, so its status shows that the new leader has seen it all.
  await space.apply(diskLock('later'));
  await expect.poll(() => space.status('later')).toMatchObject({ phase: 'Free' });
  expect(await leader(cluster)).not.toBe(first);
  expect(await versions()).toEqual(before);
  await scaleOperator(cluster, 2);
});

test('a certificate that is ageing or deleted is replaced with no pod refused', async ({
  cluster,
  space,
  expect,
}) => {
  await space.apply(diskLock('data'));
  const secret = 'secret/disklock-operator-tls';
  const switches = async () => {
    const logs = await Promise.all(
      (await operators(cluster)).map((it) => ours(cluster, 'logs', it.metadata.name)),
    );
    return logs.map((log) => log.split('serving a new certificate').length);
  };
  const rotateBy = async (...command) => {
    const before = await switches();
    await ours(cluster, ...command);
    const deadlineMs = performance.now() + 60_000;
    while ((await switches()).some((count, index) => count === before[index])) {
      expect(performance.now()).toBeLessThan(deadlineMs);
      await admits(space);
    }
    const cert = atob(await ours(cluster, 'get', secret, '--output=jsonpath={.data.tls\\.crt}'));
    const bundle = await ours(
      cluster,
      'get',
      'mutatingwebhookconfiguration/disklock-operator',
      '--output=jsonpath={..caBundle}',
    );
    expect(atob(bundle).startsWith(cert)).toBe(true);
    return new X509Certificate(cert);
  };
  const aged = await issue(
    `disklock-operator.${SYSTEM_NAMESPACE}.svc`,
    new Date(Date.now() - 300 * 86_400_000),
  );
  const data = { 'tls.crt': btoa(aged.cert), 'tls.key': btoa(aged.key) };
  const renewed = await rotateBy('patch', secret, `--patch=${JSON.stringify({ data })}`);
  expect(renewed.validToDate.getTime()).toBeGreaterThan(Date.now() + 360 * 86_400_000);
  const remade = await rotateBy('delete', secret, '--wait=false');
  expect(remade.fingerprint256).not.toBe(renewed.fingerprint256);

  // The API server keeps its connections, and dials again only when the bundle changes. Leaving
  // just the newest certificate in it shows that this is the one being served.
  const webhooks = [
    { name: 'pods.disklock.io', clientConfig: { caBundle: btoa(remade.toString()) } },
  ];
  await ours(
    cluster,
    'patch',
    'mutatingwebhookconfiguration/disklock-operator',
    `--patch=${JSON.stringify({ webhooks })}`,
  );
  expect(await admits(space)).toContain('created');
});
