import { issue } from '../../operator/certificates/certificate.ts';
import { until } from '../cluster/exec.ts';
import { test } from './support/fixtures.ts';
import { deploymentOf, diskLock, PARKED } from './support/manifests.ts';

const dryRun = (space, options, pod = space.writerPod('app', options)) => space.dryRun(pod);

const initNames = (pod) => pod.spec.initContainers.map((it) => it.name);
const mounted = (more) => ({ volumeMounts: [{ name: 'data', mountPath: '/data', ...more }] });

test.concurrent('each mistake is refused with its cause and remedy', async ({ space, expect }) => {
  await space.apply(diskLock('data'), diskLock('app-data'));
  const typo = (key) => ({ locks: null, annotations: { [key]: 'data' } });
  const volume = (source) => ({ spec: { volumes: [{ name: 'data', ...source }] } });
  const claimSpec = { accessModes: ['ReadWriteOnce'], resources: { requests: { storage: '1Gi' } } };
  const cases = [
    [{ locks: 'dta' }, /no DiskLock "dta" in the namespace.*Correct the name, or create it/],
    [{ locks: 'data:rw' }, /unknown mode "rw"\. Use exclusive/],
    [typo('disklock.io/lock'), /Did you mean disklock\.io\/locks\?/],
    [typo('Disklocks.io/locks'), /Did you mean disklock\.io\/locks\?/],
    [{ annotations: { 'disklock.io/timeout': '30' } }, /no unit\. Write 30s/],
    [{ locks: 'data:readonly' }, /can write to it at "\/data"\. Set readOnly: true/],
    [
      volume({ persistentVolumeClaim: { claimName: 'data', readOnly: true } }),
      /cannot be recorded on it\. Move/,
    ],
    [
      { locks: 'app-data', ...volume({ ephemeral: { volumeClaimTemplate: { spec: claimSpec } } }) },
      /exclude nobody/,
    ],
  ];
  for (const [options, message] of cases)
    await expect(dryRun(space, options)).rejects.toThrow(message);
  const reader = await dryRun(space, {
    locks: ' Data : RO,\n',
    container: mounted({ readOnly: true }),
  });
  expect(initNames(reader)).toEqual(['disklock-gate']);
});

test.concurrent("the gate reuses the pod's volume with no subPath, and mounts a lock-only claim", async ({
  space,
  expect,
}) => {
  await space.apply(diskLock('data'), diskLock('extra'));
  const { spec } = await dryRun(space, {
    locks: 'data, extra',
    container: mounted({ subPath: 'mine' }),
  });
  expect(spec.volumes.flatMap((it) => it.persistentVolumeClaim?.claimName ?? [])).toEqual([
    'data',
    'extra',
  ]);
  expect(spec.initContainers[0].volumeMounts).toEqual([
    { name: 'disklock-run', mountPath: '/run/disklock', readOnly: true },
    { name: 'data', mountPath: '/disklock/volumes/data' },
    { name: 'disklock-claim-0', mountPath: '/disklock/volumes/disklock-claim-0' },
  ]);
});

test.concurrent('a restricted pod stays restricted, and its gate gets no API token', async ({
  cluster,
  space,
  expect,
}) => {
  await space.apply(diskLock('data'));
  await cluster.kubectl([
    'label',
    'namespace',
    space.namespace,
    'pod-security.kubernetes.io/enforce=restricted',
  ]);
  await expect.poll(() => dryRun(space, {}).catch(String)).toMatch(/violates PodSecurity/);
  const securityContext = {
    runAsNonRoot: true,
    runAsUser: 1000620000,
    allowPrivilegeEscalation: false,
    capabilities: { drop: ['ALL'] },
    seccompProfile: { type: 'RuntimeDefault' },
  };
  const { spec } = await dryRun(space, {
    container: { securityContext },
    spec: { automountServiceAccountToken: true },
  });
  expect(spec.initContainers[0].securityContext).toMatchObject(securityContext);
  expect(JSON.stringify(spec.containers[0])).toContain('serviceaccount');
  expect(JSON.stringify(spec.initContainers[0])).not.toContain('serviceaccount');
});

test.concurrent('each QoS class is kept', async ({ space, expect }) => {
  await space.apply(diskLock('data'));
  const limits = { cpu: '100m', memory: '16Mi' };
  const classOf = async (options) => (await dryRun(space, options)).status.qosClass;
  expect(await classOf({})).toBe('BestEffort');
  expect(await classOf({ container: { resources: { requests: limits } } })).toBe('Burstable');
  expect(await classOf({ container: { resources: { limits } } })).toBe('Guaranteed');
  expect(await classOf({ spec: { resources: { limits, requests: limits } } })).toBe('Guaranteed');
});

test.concurrent('a pod that exactly fits a quota and a LimitRange still fits', async ({
  space,
  expect,
}) => {
  const size = { cpu: '500m', memory: '256Mi' };
  const hard = { ...size, 'limits.cpu': size.cpu, 'limits.memory': size.memory };
  const limit = { type: 'Container', min: size, max: size, maxLimitRequestRatio: { cpu: '1' } };
  await space.apply(
    diskLock('data'),
    { apiVersion: 'v1', kind: 'ResourceQuota', metadata: { name: 'q' }, spec: { hard } },
    { apiVersion: 'v1', kind: 'LimitRange', metadata: { name: 'r' }, spec: { limits: [limit] } },
  );
  await until('the quota to be counted', () =>
    space.kubectl(['get', 'quota/q', '--output=jsonpath={.status.used}']).then(Boolean),
  );
  await space.start('app', { spec: PARKED });
  expect((await space.pod('app')).spec.initContainers[0].resources).toEqual({
    requests: size,
    limits: size,
  });
  await expect(space.start('second', { spec: PARKED })).rejects.toThrow(/exceeded quota/);
});

test.concurrent('a copied pod gets one gate, and a copy without the annotation is explained', async ({
  space,
  expect,
}) => {
  await space.apply(diskLock('data'), diskLock('extra'));
  const { metadata, spec } = await dryRun(space, { locks: 'data, extra' });
  const copy = {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name: 'copy', annotations: metadata.annotations },
    spec: structuredClone(spec),
  };
  copy.spec.initContainers[0].command = ['true'];
  expect((await dryRun(space, {}, copy)).spec).toEqual(spec);
  delete copy.metadata.annotations;
  await expect(dryRun(space, {}, copy)).rejects.toThrow(/would wait for ever.*--keep-annotations/);
});

test.concurrent('a Deployment applied before its DiskLock gets its pod, and is not changed', async ({
  cluster,
  space,
  expect,
}) => {
  await space.apply(deploymentOf(space.writerPod('app', { spec: PARKED })));
  await expect.poll(() => space.kubectl(['events'])).toMatch(/FailedCreate.*no DiskLock "data"/);
  await space.apply(diskLock('data'));
  await expect.poll(async () => (await space.pods()).map(initNames)).toEqual([['disklock-gate']]);
  const { template } = (await cluster.get('deployments', 'app', space.namespace)).spec;
  expect(template.spec.initContainers).toBeUndefined();
});

test.concurrent('an annotation on the workload instead of its pods draws a warning', async ({
  space,
  expect,
}) => {
  const warning = async (kind, locks) => {
    const deployment = deploymentOf(
      space.writerPod('app', {
        locks,
        spec: { restartPolicy: kind === 'CronJob' ? 'Never' : 'Always' },
      }),
    );
    const jobTemplate = { spec: { template: deployment.spec.template } };
    const workload =
      kind === 'CronJob'
        ? { apiVersion: 'batch/v1', kind, spec: { schedule: '@daily', jobTemplate } }
        : deployment;
    workload.metadata = { name: 'app', annotations: { 'disklock.io/locks': 'data' } };
    return (
      await space.tryKubectl(
        ['create', '--dry-run=server', '--filename=-'],
        JSON.stringify(workload),
      )
    ).stderr;
  };
  for (const kind of ['Deployment', 'CronJob']) {
    expect(await warning(kind, null)).toMatch(/^Warning.*Move it to the pod template/);
    expect(await warning(kind, 'data')).toBe('');
  }
});

test.concurrent("a pod's request cannot be added, changed or removed", async ({
  space,
  expect,
}) => {
  await space.apply(diskLock('data'));
  await space.apply(
    space.writerPod('locked', { spec: PARKED }),
    space.writerPod('plain', { locks: null, spec: PARKED }),
  );
  const viaStatus = [
    '--subresource=status',
    '--type=merge',
    '--patch={"metadata":{"annotations":{"disklock.io/locks":null}}}',
  ];
  for (const change of [
    ['annotate', 'pod/plain', 'disklock.io/locks=data'],
    ['annotate', 'pod/plain', 'disklock.io/volumes=data'],
    ['annotate', 'pod/locked', '--overwrite', 'disklock.io/locks=data:shared'],
    ['annotate', 'pod/locked', 'disklock.io/locks-'],
    ['annotate', 'pod/locked', 'disklock.io/timeout=1s'],
    ['patch', 'pod/locked', ...viaStatus],
  ]) {
    await expect(space.kubectl(change)).rejects.toThrow(/cannot be added, changed or removed/);
  }
  await space.kubectl(['annotate', 'pod/locked', 'example.com/note=fine']);
});

test.concurrent('an ephemeral container can write only once the pod has passed its gate', async ({
  cluster,
  space,
  expect,
}) => {
  await space.apply(diskLock('data'), diskLock('base'));
  await space.start('app', { locks: 'data, base:ro', spec: PARKED });
  const patch = (subresource, body) =>
    space.kubectl([
      'patch',
      'pod/app',
      `--subresource=${subresource}`,
      `--patch=${JSON.stringify(body)}`,
    ]);
  const debug = (name, mount) =>
    patch('ephemeralcontainers', {
      spec: { ephemeralContainers: [{ name, image: cluster.testImage, ...mounted(mount) }] },
    });
  await expect(debug('early', {})).rejects.toThrow(/whose lock this pod does not hold/);
  await debug('reader', { readOnly: true });
  const passed = { name: 'disklock-gate', state: { terminated: { exitCode: 0 } } };
  await patch('status', { status: { initContainerStatuses: [passed] } });
  await debug('late', {});
  await expect(debug('vandal', { name: 'disklock-claim-0' })).rejects.toThrow(/does not hold/);
});

/** A webhook that runs after ours, and wants its own init container first. */
const RIVAL = `require('node:https').createServer(JSON.parse(process.env.PAIR), async (request, response) => {
  const { request: { uid, object: { spec } }, ...envelope } = await require('node:stream/consumers').json(request);
  const { image, volumeMounts } = spec.containers[0];
  const value = [{ name: 'rival', image, volumeMounts }, ...(spec.initContainers ?? []).filter((it) => it.name !== 'rival')];
  const patch = btoa(JSON.stringify([{ op: 'add', path: '/spec/initContainers', value }]));
  response.setHeader('Content-Type', 'application/json');
  response.end(JSON.stringify({ ...envelope, response: { uid, allowed: true, patchType: 'JSONPatch', patch } }));
}).listen(8443)`;

test.concurrent('against a later webhook the gate returns to the front, or the pod is refused', async ({
  cluster,
  space,
  expect,
  onTestFinished,
}) => {
  const { namespace } = space;
  const pair = await issue(`rival.${namespace}.svc`, new Date());
  const container = {
    command: ['node', '-e', RIVAL],
    env: [{ name: 'PAIR', value: JSON.stringify(pair) }],
    volumeMounts: [],
  };
  await space.apply(
    diskLock('data'),
    space.writerPod('rival', {
      locks: null,
      container,
      spec: { volumes: [], terminationGracePeriodSeconds: 0 },
    }),
    {
      apiVersion: 'v1',
      kind: 'Service',
      metadata: { name: 'rival' },
      spec: { selector: { app: 'rival' }, ports: [{ port: 443, targetPort: 8443 }] },
    },
  );
  const name = `zz-${namespace}`;
  const register = (reinvocationPolicy) =>
    cluster.apply({
      apiVersion: 'admissionregistration.k8s.io/v1',
      kind: 'MutatingWebhookConfiguration',
      metadata: { name },
      webhooks: [
        {
          name: 'rival.disklock.test',
          admissionReviewVersions: ['v1'],
          sideEffects: 'None',
          reinvocationPolicy,
          namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': namespace } },
          rules: [
            { apiGroups: [''], apiVersions: ['v1'], resources: ['pods'], operations: ['CREATE'] },
          ],
          clientConfig: { service: { namespace, name: 'rival' }, caBundle: btoa(pair.cert) },
        },
      ],
    });
  onTestFinished(() => cluster.kubectl(['delete', 'mutatingwebhookconfiguration', name]));
  const outcome = () => dryRun(space, {}).then((pod) => initNames(pod).join(), String);
  await register('Never');
  await expect.poll(outcome).toBe('disklock-gate,rival');
  await register('IfNeeded');
  await expect.poll(outcome).toMatch(/keeps putting an init container before disklock-gate/);
});
