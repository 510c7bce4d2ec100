import { PassThrough, Readable } from 'node:stream';
import { breakInCluster } from '../../cli/cluster/break.ts';
import { test } from './support/fixtures.ts';
import { diskLock } from './support/manifests.ts';
import { PlayedNode } from './support/played-node.ts';

const heldCondition = async (space, name) =>
  (await space.pod(name))?.status.conditions?.find((it) => it.type === 'disklock.io/Held');

/** On two played nodes, `first` holds the lock with token 1 and `second` waits. */
async function contest(cluster, space, expect) {
  const stack = new AsyncDisposableStack();
  await space.apply(diskLock('data'));
  const a = stack.use(await PlayedNode.join(cluster, space));
  const b = stack.use(await PlayedNode.join(cluster, space));
  await Promise.all([a.start('first'), b.start('second')]);
  const failover = { ready: false, reason: 'NotCovered', message: 'Set fencing.resetNode.' };
  await a.report({ pod: 'first', token: 1, failover });
  await b.report({ pod: 'second', state: 'Waiting', heldBy: [a.holder('first', 1)] });
  await expect
    .poll(() => space.status())
    .toMatchObject({ phase: 'Held', token: 1, waiterCount: 1 });
  return { a, b, [Symbol.asyncDispose]: () => stack.disposeAsync() };
}

async function breakLock(cluster, space, options, answer) {
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  const stdin = Object.assign(Readable.from([answer ?? '']), { isTTY: answer !== undefined });
  const terminal = { env: cluster.env, stdin, stdout, stderr };
  const code = await breakInCluster(
    { lock: 'data', namespace: space.namespace, ...options },
    terminal,
  );
  return { code, stdout: String(stdout.read() ?? ''), stderr: String(stderr.read() ?? '') };
}

test.concurrent('get and describe name the holder and its node', async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  const { name } = nodes.a;
  expect(await space.kubectl(['get', 'disklocks'])).toMatch(
    new RegExp(`data +data +Held +first +${name} +1 +1 +True`),
  );
  await expect
    .poll(() => space.kubectl(['describe', 'disklock/data']))
    .toMatch(new RegExp(`Acquired.*first on ${name}`));
  await expect
    .poll(() => space.kubectl(['describe', 'pod/second']))
    .toContain(`held by ${space.namespace}/first on ${name}`);
  expect((await space.status()).conditions[1]).toMatchObject({
    type: 'FailoverReady',
    status: 'False',
    message: 'Set fencing.resetNode.',
  });
  await expect.poll(() => heldCondition(space, 'first')).toMatchObject({ status: 'True' });
  await nodes.a.report();
  await expect
    .poll(() => heldCondition(space, 'first'))
    .toMatchObject({ status: 'False', reason: 'Released' });

  const outsider = {
    ...nodes.a.holder('', 2),
    name: 'rsync',
    node: 'nas',
    hostId: 'elsewhere',
    since: '?',
  };
  await nodes.b.report({ pod: 'second', state: 'Waiting', heldBy: [outsider] });
  await expect.poll(() => space.kubectl(['get', 'disklocks'])).toMatch(/Held +rsync +nas/);
  await expect
    .poll(() => space.kubectl(['describe', 'pod/second']))
    .toContain('held by rsync on nas');
});

test.concurrent('a held DiskLock goes only once it is free, even with its pods gone', async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  await space.kubectl(['delete', '--wait=false', 'disklock/data', 'pods/first', 'pods/second']);
  await nodes.b.report();
  await expect
    .poll(() => space.status())
    .toMatchObject({ waiterCount: 0, conditions: [{ reason: 'DeletionBlocked' }, {}] });
  await expect(space.start('late')).rejects.toThrow(/being deleted/);
  await nodes.a.report();
  await expect.poll(() => cluster.get('disklocks', 'data', space.namespace)).toBeUndefined();
});

test.concurrent('a fenced pod is deleted with the reason, even without our label, and no other pod is', async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  await space.kubectl(['label', 'pod/first', 'disklock.io/locked-']);
  await nodes.a.start('namesake');
  const fenced = { state: 'Fenced', token: 1, message: 'The storage did not answer for 20s.' };
  await nodes.a.report(
    { pod: 'second', ...fenced },
    { pod: 'namesake', uid: 'an-earlier-pod', ...fenced },
    { pod: 'first', ...fenced },
  );
  await expect.poll(() => space.pod('first')).toBeUndefined();
  expect(await space.events('first')).toMatch(/Warning Fenced: first on .* did not answer for 20s/);
  await expect
    .poll(async () => (await space.events('data')).match(/Warning Fenced/g))
    .toHaveLength(3);
  await nodes.a.report({ pod: 'namesake', token: 2 });
  await nodes.b.report({
    pod: 'second',
    state: 'Waiting',
    heldBy: [nodes.a.holder('namesake', 2)],
  });
  await expect.poll(() => heldCondition(space, 'namesake')).toMatchObject({ status: 'True' });
  await expect
    .poll(async () => (await heldCondition(space, 'second'))?.message)
    .toContain('namesake');
});

test.concurrent('a lost node frees nothing until it is out of service', async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  const { a, b } = nodes;
  await a.fail();
  await expect
    .poll(() => space.status())
    .toMatchObject({ phase: 'Unknown', holders: [{ pod: 'first' }] });
  await expect.poll(() => heldCondition(space, 'first')).toMatchObject({ status: 'Unknown' });
  expect((await b.requests()).stoppedHosts).toEqual([]);
  const taint = 'node.kubernetes.io/out-of-service=nodeshutdown:NoExecute';
  await cluster.kubectl(['taint', 'node', a.name, taint]);
  await expect
    .poll(b.requests.bind(b))
    .toMatchObject({ stoppedHosts: [{ hostId: a.name, bootId: 'boot-1' }] });
  await cluster.kubectl(['taint', 'node', a.name, `${taint}-`]);
  await expect.poll(b.requests.bind(b)).toMatchObject({ stoppedHosts: [] });
  await b.report({ pod: 'second', token: 2 });
  await expect
    .poll(() => space.status())
    .toMatchObject({ phase: 'Held', holders: [{ pod: 'second' }] });
});

test.concurrent('a deleted Node frees nothing, and its report goes once a reboot empties it', async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  const { a, b } = nodes;
  await cluster.kubectl(['delete', 'node', a.name]);
  await expect
    .poll(() => space.status())
    .toMatchObject({ phase: 'Unknown', holders: [{ pod: 'first' }] });
  expect((await b.requests()).stoppedHosts).toEqual([]);
  await a.reboot();
  await expect.poll(() => cluster.get('locknodes', a.name)).toBeUndefined();
});

test.concurrent("a waiter's node hears that the holder's node has rebooted", async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  await nodes.a.reboot();
  await expect
    .poll(() => nodes.b.requests())
    .toMatchObject({ stoppedHosts: [{ hostId: nodes.a.name, bootId: 'boot-1' }] });
});

test.concurrent('a break is confirmed, reaches both nodes, and ends with the next grant', async ({
  cluster,
  space,
  expect,
}) => {
  await using nodes = await contest(cluster, space, expect);
  const { a, b } = nodes;
  const { namespace } = space;
  const request = async () =>
    (await cluster.get('disklocks', 'data', namespace)).metadata.annotations[
      'disklock.io/break-token'
    ];
  expect(await breakLock(cluster, space, {})).toMatchObject({
    code: 64,
    stderr: expect.stringContaining('Pass --yes'),
  });
  expect(await breakLock(cluster, space, { lock: 'dta' })).toMatchObject({
    code: 64,
    stderr: expect.stringContaining('no DiskLock "dta"'),
  });
  expect(await breakLock(cluster, space, {}, '\n')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`first on ${a.name}`),
  });
  expect(await request()).toBeUndefined();

  const { code, stdout } = await breakLock(cluster, space, { json: true }, ' Yes\r\n');
  expect([code, JSON.parse(stdout)]).toMatchObject([
    0,
    { requested: true, token: 1, holders: [{ pod: 'first' }] },
  ]);
  for (const node of [a, b]) {
    await expect
      .poll(() => node.requests())
      .toMatchObject({ breaks: [{ namespace, name: 'data', token: 1 }] });
  }
  await expect.poll(() => space.events('data')).toMatch(/Warning BreakRequested: .*first on/);
  await b.report({ pod: 'second', token: 2 });
  await expect.poll(request).toBeUndefined();
  await expect.poll(() => b.requests()).toMatchObject({ breaks: [] });

  await space.kubectl(['annotate', 'disklock/data', 'disklock.io/break-token=99']);
  await expect.poll(() => space.events('data')).toMatch(/Warning BreakRefused/);
  await Promise.all([a.report(), b.report()]);
  await expect.poll(() => space.status()).toMatchObject({ phase: 'Free' });
  expect(await breakLock(cluster, space, { yes: true })).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('nothing to break'),
  });
});
