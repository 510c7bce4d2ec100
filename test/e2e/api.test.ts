import { join } from 'node:path';
import { REPOSITORY } from '../cluster/paths.ts';
import { test } from './support/fixtures.ts';
import { diskLock } from './support/manifests.ts';

/** Applies one DiskLock for each spec, and gives the server's complaint about each, or ''. */
async function verdicts(space, specs) {
  const items = specs.map((spec, index) => diskLock(`case-${index}`, spec));
  const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
  const { stderr } = await space.tryKubectl(['apply', '--filename=-'], list);
  const complaints = stderr.split(/^(?=Error from server|The DiskLock)/m);
  return items.map(
    ({ metadata }) => complaints.find((it) => it.includes(`"${metadata.name}"`)) ?? '',
  );
}

test.concurrent('a DiskLock needs only a claim', async ({ cluster, space, expect }) => {
  await space.apply(diskLock('data'));
  expect((await cluster.get('disklocks', 'data', space.namespace)).spec).toEqual({
    claimName: 'data',
    acquire: 'BeforeStart',
    driver: 'fcntl',
    failoverAfter: '30s',
    takeover: 'Safe',
    onLoss: 'Kill',
    rank: 0,
    rollout: 'Handover',
    unlockedPods: 'Warn',
  });
  await expect.poll(() => space.status()).toMatchObject({ phase: 'Free', observedGeneration: 1 });
  expect(await space.kubectl(['explain', 'disklock.spec.failoverAfter'])).toContain(
    'must be silent',
  );
});

test.concurrent('each bad field is refused with its remedy', async ({ space, expect }) => {
  const each = (field, values, verdict) => values.map((value) => [{ [field]: value }, verdict]);
  const cases = [
    ...each('failoverAfter', ['3s', '1h', '1m30s', '7.5s', '3000ms'], /^$/),
    ...each('failoverAfter', ['2999ms', '1h1s', '0s'], /between 3s and 1h/),
    ...each('failoverAfter', ['30', '1,5s', '-5s', '1d', ''], /such as 30s/),
    ...each('failoverAfter', ['9999999h'], /between 3s and 1h/),
    ...each('path', ['vm.img', 'a/b c/..d', './ü$(x)'], /^$/),
    ...each('path', ['/etc/passwd', '..', '../x', 'a/../../x'], /must stay inside the volume/),
    ...each('path', ['', '.', 'a/', 'a\nb'], /must name a file/),
    ...each('path', ['.disklock', 'a/.vm.img.disklock'], /own records/),
    ...each('claimName', ['', 'other/data', 'Data'], /name of a PersistentVolumeClaim/),
    ...each('takeover', ['safe'], /supported values: "Safe", "Always", "Manual"/),
  ];
  const got = await verdicts(
    space,
    cases.map(([spec]) => spec),
  );
  expect(cases.map(([spec], index) => [spec, got[index]])).toEqual(
    cases.map(([spec, verdict]) => [spec, expect.stringMatching(verdict)]),
  );
  await expect(space.apply(diskLock('typo', { pth: 'a' }))).rejects.toThrow(/unknown field/);
  await expect(space.apply(diskLock('sock'))).rejects.toThrow(/taken by the socket/);
});

test.concurrent('where a lock lives cannot change, and the rest can', async ({ space, expect }) => {
  const cases = [
    [{}, { claimName: 'elsewhere' }, /cannot be changed/],
    [{}, { driver: 'nop' }, /cannot be changed/],
    [{}, { path: 'a' }, /path cannot be changed/],
    [{ path: 'a' }, { path: 'b' }, /path cannot be changed/],
    [{ path: 'a' }, {}, /path cannot be changed/],
    [{ path: 'a' }, { path: 'a', failoverAfter: '1m', takeover: 'Manual', onLoss: 'Pause' }, /^$/],
  ];
  expect(
    (
      await verdicts(
        space,
        cases.map(([before]) => before),
      )
    ).join(''),
  ).toBe('');
  expect(
    await verdicts(
      space,
      cases.map(([, after]) => after),
    ),
  ).toEqual(cases.map(([, , verdict]) => expect.stringMatching(verdict)));
});

test.concurrent('the API server takes crds/ as it is', async ({ cluster, expect }) => {
  const args = [
    'apply',
    '--dry-run=server',
    '--output=name',
    '--filename',
    join(REPOSITORY, 'crds'),
  ];
  expect((await cluster.kubectl(args)).match(/\w+\.disklock\.io/g)).toEqual([
    'disklocks.disklock.io',
    'lockhandovers.disklock.io',
    'locknodes.disklock.io',
    'lockspaces.disklock.io',
  ]);
});
