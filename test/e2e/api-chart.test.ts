import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseAllDocuments } from 'yaml';
import { selects } from '../../crds/label-selector.ts';
import { Client } from '../../kube/client.ts';
import { loadConfig } from '../../kube/config.ts';
import { lockNodes } from '../../kube/resources.ts';
import { CHART, RELEASE, SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import { test } from './support/fixtures.ts';
import { diskLock } from './support/manifests.ts';
import { readySidecar } from './support/node-probes.ts';

const release = [RELEASE, CHART, `--namespace=${SYSTEM_NAMESPACE}`];
const render = (cluster, ...sets) =>
  cluster.helm(['template', ...release, ...sets.map((it) => `--set=${it}`)]);
const objectsOf = (yaml) => parseAllDocuments(yaml).flatMap((document) => document.toJS() ?? []);
const account = (name) => `--as=system:serviceaccount:${SYSTEM_NAMESPACE}:disklock-${name}`;

test.concurrent('the chart renders the same twice, with no key or CA in it', async ({
  cluster,
  expect,
}) => {
  const [first, second] = await Promise.all([render(cluster), render(cluster)]);
  expect(second).toBe(first);
  expect(JSON.stringify(objectsOf(first))).not.toMatch(/caBundle|"kind":"Secret"/);
});

test.concurrent('the sidecar gets only the capabilities that its settings need', async ({
  cluster,
  expect,
}) => {
  const capabilities = async (...sets) => {
    const { spec } = objectsOf(await render(cluster, ...sets)).find((it) => it.kind === 'DaemonSet')
      .spec.template;
    expect([spec.volumes, spec.containers[0].securityContext.privileged]).toEqual([
      undefined,
      false,
    ]);
    return spec.containers[0].securityContext.capabilities.add;
  };
  const least = ['SYS_PTRACE', 'DAC_OVERRIDE', 'FOWNER', 'CHOWN', 'KILL', 'SYS_ADMIN'];
  expect(await capabilities()).toEqual([...least, 'NET_ADMIN', 'SYS_CHROOT']);
  expect(await capabilities('fencing.cutOff=Never', 'fencing.resetNode=true')).toEqual([
    ...least,
    'SYS_BOOT',
  ]);
});

test.concurrent('the monitoring objects come only when asked for, and fit the pods', async ({
  cluster,
  expect,
}) => {
  const parts = ['podMonitor', 'rules', 'dashboard'].map((it) => `metrics.${it}.enabled=true`);
  const [plain, full] = await Promise.all([
    render(cluster),
    render(cluster, ...parts, 'metrics.rules.labels.release=mine'),
  ]);
  expect(plain).not.toMatch(/PodMonitor|PrometheusRule|ConfigMap/);
  const find = (kind) => objectsOf(full).find((it) => it.kind === kind);
  const { selector, podMetricsEndpoints } = find('PodMonitor').spec;
  for (const kind of ['Deployment', 'DaemonSet']) {
    const { metadata, spec } = find(kind).spec.template;
    expect(selects(selector, metadata.labels)).toBe(true);
    expect(spec.containers[0].ports.map((it) => it.name)).toContain(podMetricsEndpoints[0].port);
  }
  const file = (name) => parse(readFileSync(join(CHART, 'monitoring', name), 'utf8'));
  expect(find('PrometheusRule').spec).toEqual(file('alerts.yaml'));
  expect(find('PrometheusRule').metadata.labels.release).toBe('mine');
  expect(JSON.parse(find('ConfigMap').data['disklock.json'])).toEqual(file('dashboard.json'));
});

test.concurrent('a mistyped value is refused', async ({ cluster, expect }) => {
  await expect(render(cluster, 'fencing.cutoff=Never')).rejects.toThrow(/cutoff/);
  await expect(render(cluster, 'fencing.cutOff=never')).rejects.toThrow(/Alone/);
  await expect(render(cluster, 'kubeletDir=var/lib')).rejects.toThrow(/kubeletDir/);
});

test.concurrent('the accounts can do their work and little else', async ({ cluster, expect }) => {
  const can = async (name, request) =>
    (
      await cluster.tryKubectl(['auth', 'can-i', account(name), ...request.split(' ')])
    ).stdout.trim();
  expect(await can('operator', `get secrets/disklock-operator-tls -n ${SYSTEM_NAMESPACE}`)).toBe(
    'yes',
  );
  expect(await can('operator', `get secrets/other -n ${SYSTEM_NAMESPACE}`)).toBe('no');
  expect(await can('operator', 'create pods')).toBe('no');
  expect(await can('sidecar', 'delete pods')).toBe('no');
  expect(await can('sidecar', 'patch locknodes')).toBe('no');
});

test.concurrent("a sidecar cannot write another node's report", async ({
  cluster,
  expect,
  onTestFinished,
}) => {
  const [own, other] = cluster.nodes;
  const token = await cluster.kubectl([
    'create',
    'token',
    'disklock-sidecar',
    `--namespace=${SYSTEM_NAMESPACE}`,
    '--bound-object-kind=Pod',
    `--bound-object-name=${await readySidecar(cluster, own)}`,
  ]);
  const config = loadConfig(cluster.env);
  config.loadFromClusterAndUser(config.getCurrentCluster(), {
    name: 'sidecar',
    token: token.trim(),
  });
  const client = new Client(config);
  onTestFinished(() => client.close());
  const report = ({ name }) =>
    client.patch(lockNodes, { name }, { type: 'merge', subresource: 'status', body: {} });
  await report(own);
  await expect(report(other)).rejects.toThrow(/only on its own node/);
});

test('an upgrade that changes nothing restarts nothing, and the webhook still answers', async ({
  cluster,
  space,
  expect,
}) => {
  const pods = async () =>
    (await cluster.list('pods', SYSTEM_NAMESPACE))
      .filter((it) => !it.metadata.deletionTimestamp)
      .map((it) => it.metadata.uid);
  const bundle = () =>
    cluster.kubectl([
      'get',
      'mutatingwebhookconfiguration/disklock-operator',
      '--output=jsonpath={.metadata.generation} {..caBundle}',
    ]);
  const before = [await pods(), await bundle()];
  await cluster.helm(['upgrade', ...release, '--reuse-values', '--wait']);
  expect([await pods(), await bundle()]).toEqual(before);
  await space.apply(diskLock('data'));
  await space.start('app');
  expect((await space.pod('app')).spec.initContainers[0].name).toBe('disklock-gate');
});

test('the chart upgrades its own CRDs, and leaves alone those that it did not install', async ({
  cluster,
  expect,
  onTestFinished,
}) => {
  const managed = async () => {
    const plan = await cluster.helm([
      'upgrade',
      ...release,
      '--reuse-values',
      '--dry-run=server',
      '--output=json',
    ]);
    return objectsOf(JSON.parse(plan).manifest)
      .filter((it) => it.kind === 'CustomResourceDefinition')
      .map((it) => it.metadata.name);
  };
  const annotate = (change) =>
    cluster.kubectl([
      'annotate',
      '--field-manager=helm',
      'crd/locknodes.disklock.io',
      `meta.helm.sh/release-name${change}`,
    ]);
  expect(await managed()).toEqual([
    'disklocks.disklock.io',
    'lockhandovers.disklock.io',
    'locknodes.disklock.io',
    'lockspaces.disklock.io',
  ]);
  await annotate('-');
  onTestFinished(() => annotate(`=${RELEASE}`));
  expect(await managed()).toEqual([
    'disklocks.disklock.io',
    'lockhandovers.disklock.io',
    'lockspaces.disklock.io',
  ]);
});
