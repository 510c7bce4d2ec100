// Takes the install away and puts it back, by the other road: the CRDs first, then a packaged chart.
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'yaml';
import { CHART, RELEASE, SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import { attempt } from '../cluster/exec.ts';
import { REPOSITORY } from '../cluster/paths.ts';
import { pluginEnvOf } from '../support/kubectl-plugin.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { test } from './support/fixtures.ts';
import { diskLock } from './support/manifests.ts';

const CRDS = `--filename=${join(REPOSITORY, 'crds')}`;
const KINDS =
  'pods,services,deployments,daemonsets,poddisruptionbudgets,serviceaccounts,roles,rolebindings,clusterroles,clusterrolebindings,mutatingwebhookconfigurations,validatingadmissionpolicies,validatingadmissionpolicybindings';

test('the chart uninstalls, installs over the CRDs, passes its test, and upgrades CRDs of its own', {
  timeout: 360_000,
}, async ({ cluster, space, expect, onTestFinished, onTestFailed }) => {
  const scratch = scratchDirectory({ onTestFinished });
  const helm = (verb, ...args) => cluster.helm([verb, RELEASE, ...args, '-n', SYSTEM_NAMESPACE]);
  const doctor = (...args) =>
    attempt(['kubectl', 'disklock', 'doctor', ...args], { env: pluginEnvOf(cluster) });
  const remains = async () =>
    (await cluster.kubectl(['get', KINDS, '-n', SYSTEM_NAMESPACE, '-o', 'name'])).match(
      /\S+\/disklock\S*/g,
    ) ?? [];
  const values = join(scratch, 'values.json');
  writeFileSync(
    values,
    await cluster.helm(['get', 'values', RELEASE, '-n', SYSTEM_NAMESPACE, '-o', 'json']),
  );
  await cluster.helm(['package', CHART, '--destination', scratch]);
  const packaged = join(
    scratch,
    readdirSync(scratch).find((it) => it.endsWith('.tgz')),
  );
  onTestFailed(() => cluster.install());
  // The operator must take its finalizers off what earlier tests left.
  await expect
    .poll(() => cluster.kubectl(['get', 'disklocks,lockspaces', '-A', '-o', 'name']))
    .toBe('');

  await helm('uninstall');
  const kept = ['validatingadmissionpolicy', 'validatingadmissionpolicybinding'].map(
    (it) => `${it}.admissionregistration.k8s.io/disklock-gate-first`,
  );
  await expect.poll(remains).toEqual(kept);
  await cluster.kubectl(['delete', ...kept]);
  await cluster.kubectl(['delete', CRDS]);
  expect(await doctor()).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/FAIL +crds[^]*FAIL +operator[^]*FAIL +sidecars/),
  });

  await cluster.kubectl(['apply', CRDS]);
  await cluster.kubectl(['wait', '--for=condition=Established', CRDS]);
  await expect(space.apply(diskLock('data', { failoverAfter: '1s' }))).rejects.toThrow(/3s/);
  await space.apply(diskLock('data'));
  expect(await helm('install', packaged, '--values', values, '--wait')).toContain(
    'installed by other means',
  );
  expect(await helm('test')).toMatch(/Phase: +Succeeded/);
  expect((await remains()).filter((it) => it.endsWith('disklock-test'))).toEqual([]);
  await expect.poll(() => space.status()).toMatchObject({ phase: 'Free' });

  const older = join(scratch, 'older');
  cpSync(CHART, older, { recursive: true });
  const file = join(older, 'definitions/disklocks.yaml');
  const crd = parse(readFileSync(file, 'utf8'));
  delete crd.spec.versions[0].schema.openAPIV3Schema.properties.spec.properties.onLoss;
  writeFileSync(file, stringify(crd));
  await cluster.kubectl(['delete', CRDS]);
  await helm('upgrade', older, '--values', values);
  expect((await doctor()).stdout).toMatch(/warn +crds +disklocks.disklock.io lacks spec.onLoss/);
  await helm('upgrade', packaged, '--values', values, '--wait');
  const { code, stdout } = await doctor('--wait=1m');
  expect(stdout).toMatch(/^ok +crds[^]*\nok +webhook[^]*\nok +node\//);
  expect(code, stdout).toBe(0);
});
