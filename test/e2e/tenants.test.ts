// What the built-in roles let a namespace's users do, and where that ends.
import { readdir } from 'node:fs/promises';
import { until } from '../cluster/exec.ts';
import { test } from './support/fixtures.ts';
import { diskLock } from './support/manifests.ts';

const RBAC = 'rbac.authorization.k8s.io';
const bindingOf = (role) => ({
  apiVersion: `${RBAC}/v1`,
  kind: 'RoleBinding',
  metadata: { name: role },
  roleRef: { apiGroup: RBAC, kind: 'ClusterRole', name: role },
  subjects: [{ apiGroup: RBAC, kind: 'User', name: `tenant-${role}` }],
});

/** Those of `requests` that the user may make. Each is `VERB RESOURCE [NAMESPACE]`. */
async function allowed(cluster, user, requests) {
  const items = requests.map((request) => {
    const [verb, kind, namespace] = request.split(' ');
    const [resource, subresource] = kind.split('/');
    const resourceAttributes = { group: 'disklock.io', verb, resource, subresource, namespace };
    return {
      apiVersion: 'authorization.k8s.io/v1',
      kind: 'SubjectAccessReview',
      spec: { user, resourceAttributes },
    };
  });
  const answers = await cluster.kubectl(
    ['create', '--validate=false', '--filename=-', '--output=jsonpath={.status.allowed}{"\\n"}'],
    JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
  );
  return requests.filter((_, index) => answers.split('\n')[index] === 'true');
}

test.concurrent("view, edit and admin reach their own namespace's DiskLocks, and nothing else", async ({
  cluster,
  space,
  expect,
}) => {
  await space.apply(...['view', 'edit', 'admin'].map(bindingOf));
  const own = (verbs) => verbs.map((verb) => `${verb} disklocks ${space.namespace}`);
  const [reads, writes] = [own(['get', 'watch']), own(['create', 'patch', 'delete'])];
  const requests = [
    ...reads,
    ...writes,
    `patch disklocks/status ${space.namespace}`,
    ...['get', 'patch'].map((verb) => `${verb} disklocks default`),
    'list locknodes',
    'patch locknodes',
    'patch locknodes/status',
    'list lockspaces',
    'create lockspaces',
  ];
  for (const [role, rights] of [
    ['admin', [...reads, ...writes]],
    ['edit', [...reads, ...writes]],
    ['view', reads],
  ]) {
    await expect.poll(() => allowed(cluster, `tenant-${role}`, requests)).toEqual(rights);
  }
});

test.concurrent("a tenant's names, and its break, mean nothing in another namespace", async ({
  cluster,
  newSpace,
  expect,
}) => {
  const [ours, theirs] = await Promise.all([newSpace(), newSpace()]);
  const [node] = cluster.nodes;
  const [ourDisk, theirDisk] = await Promise.all([ours.disk(), theirs.disk()]);
  await ours.apply(bindingOf('edit'));
  await theirs.apply(diskLock('private'));
  await Promise.all([ours.start('app', { node }), theirs.start('app', { node })]);
  await Promise.all([ourDisk.writes('app'), theirDisk.writes('app')]);
  const files = await readdir(theirDisk.path);

  for (const locks of ['private', `${theirs.namespace}/private`]) {
    await expect(ours.start('other', { locks })).rejects.toThrow(/no DiskLock|own namespace/);
  }
  const outside = { claimName: 'data', path: `../../${theirs.namespace}/data/log` };
  await expect(ours.apply(diskLock('outside', outside))).rejects.toThrow(/stay inside the volume/);

  // Both holders have the same node, name, lock name and token.
  const token = await until('our token', async () => (await ours.status())?.token);
  await expect.poll(() => theirs.status()).toMatchObject({ token });
  const breakIn = (space) =>
    space.kubectl([
      'annotate',
      '--as=tenant-edit',
      'disklock/data',
      `disklock.io/break-token=${token}`,
    ]);
  await expect(breakIn(theirs)).rejects.toThrow(/forbidden/);
  await breakIn(ours);
  await expect.poll(() => ours.events('app')).toMatch(/Warning Fenced/);
  await theirDisk.writes('app', 10);
  expect(await theirs.status()).toMatchObject({ phase: 'Held', token });
  expect(await readdir(theirDisk.path)).toEqual(files);
});

test.concurrent('the API server finds no type error in any policy', async ({ cluster, expect }) => {
  const selector = '--selector=app.kubernetes.io/name=disklock';
  const { items } = JSON.parse(
    await cluster.kubectl(['get', 'validatingadmissionpolicies', selector, '--output=json']),
  );
  expect(items.length).toBeGreaterThan(0);
  expect(items.flatMap((it) => it.status.typeChecking.expressionWarnings ?? [])).toEqual([]);
});
