import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathOf } from '../cluster/api.ts';
import { until } from '../cluster/exec.ts';
import { PeerHost } from '../peers/support/peer-host.ts';
import { SANLOCK, startSanlock } from '../peers/support/sanlock.ts';
import { test } from './support/fixtures.ts';
import { disklock, startDisklock } from './support/host.ts';
import { watchKernelLock } from './support/kernel-lock.ts';
import { TestLockspace } from './support/lockspace.ts';
import { Stage } from './support/stage.ts';

const DRIVERS = ['fcntl', 'lease'];
const HANDOVERS = 50;

const inCluster = ({ cluster, space }, ...words) =>
  disklock(space, [...words, `-n${space.namespace}`, `--kubeconfig=${cluster.env.KUBECONFIG}`]);

const refusal = (asking) =>
  asking.then(
    () => 'granted',
    (error) => `${error.status} ${error.reason}`,
  );

/** Real sanlock, which asks for the lease again and again until it has had it once. */
async function sanlockRival(context, directory, key) {
  const host = await PeerHost.start(context, [SANLOCK]);
  await startSanlock(host, 'rival');
  const space = '__LIBVIRT__DISKS__';
  const name = createHash('md5').update(key).digest('hex');
  await host.run('sanlock client add_lockspace -o 1 -s "$1"', `${space}:1:${directory}/${space}:0`);
  const script = `until [ -e /run/had ]; do
    sanlock client command -r "$1" -c /bin/touch /run/had; echo >>/run/tries; sleep 0.05; done`;
  await host.run(
    'setsid -f sh -c "$1" sh "$2" >/dev/null 2>&1',
    script,
    `${space}:${name}:${directory}/${name}:0`,
  );
  await until('sanlock to be refused', () => host.run('test -s /run/tries').then(() => true));
  return {
    wasFree: async () => (await host.attempt('test -e /run/had')).code === 0,
    [Symbol.dispose]() {},
  };
}

test.concurrent.for(DRIVERS)(
  `%s: nobody slips in during ${HANDOVERS} live handovers`,
  // Each step has its own deadline. This only has to allow for all of them on a busy machine.
  { timeout: HANDOVERS * 20_000 },
  async (driver, { cluster, space, expect, skip, onTestFinished }) => {
    const [node] = cluster.nodes;
    await using lockspace =
      driver === 'lease'
        ? await TestLockspace.create(cluster, space, { driver, hostIds: { first: 2, last: 250 } })
        : undefined;
    const stage = await Stage.create(
      { cluster, space },
      'data',
      lockspace ? { lockspace: lockspace.name, key: 'data' } : {},
    );
    await stage.startPair(node);
    await stage.startThird(node);
    using rival = lockspace
      ? await sanlockRival({ skip, onTestFinished }, lockspace.directories[0], 'data')
      : await watchKernelLock(stage.disk);

    const turns = Array.from({ length: HANDOVERS + 1 }, (_, index) => 'ab'[index % 2]);
    for (let index = 1; index <= HANDOVERS; index++) {
      await stage.handOver(turns[index - 1], turns[index]);
      expect(await stage.reaches('Succeeded')).toBe('Succeeded');
      await stage.writes(turns[index], 0);
    }
    expect(stage.turns()).toEqual(turns);
    expect(stage.witness.problems()).toEqual([]);
    expect(await rival.wasFree()).toBe(false);

    // The control: both rivals do get in after a release that names no heir.
    await stage.remove('a');
    await stage.writes('third');
    await stage.remove('third');
    await expect.poll(() => rival.wasFree()).toBe(true);
  },
);

test.concurrent.for(DRIVERS)(
  '%s: a cold handover passes all shared locks, past a pod that waited longer',
  async (driver, { cluster, space, expect }) => {
    const [node, other] = cluster.nodes;
    await space.disk('more', { driver });
    const stage = await Stage.create({ cluster, space }, 'data', { driver });
    const options = { locks: 'data, more' };
    await stage.start('a', node, options);
    await stage.writes('a');
    await stage.startThird(node);
    await stage.start('b', other, options);
    await space.waits('data-b');

    const { code, stdout, stderr } = await inCluster(
      { cluster, space },
      'handover',
      'data-a',
      'data-b',
      '--json',
    );
    expect([code, stderr]).toEqual([
      0,
      expect.stringMatching(/Prepared: [^]*Succeeded: data-b holds/),
    ]);
    expect(JSON.parse(stdout).status).toMatchObject({
      phase: 'Succeeded',
      locks: ['data', 'more'],
    });
    await stage.writes('b');
    expect([stage.turns(), stage.witness.problems()]).toEqual([['a', 'b'], []]);
  },
);

test.concurrent.for(DRIVERS)(
  '%s: a stale, replayed, foreign or garbled state is refused',
  async (driver, { cluster, space, expect }) => {
    await space.disk('more', { driver });
    const stage = await Stage.create({ cluster, space }, 'data', { driver });
    await stage.start('a', cluster.nodes[0], { locks: 'data, more', claims: ['more'] });
    await stage.writes('a');
    const socket = stage.socket('a');
    const acquire = (state) => refusal(socket.acquire({ lock: 'more', state }));

    const first = await socket.release('more');
    expect(await acquire(`${first.slice(0, -12)}x${first.slice(-11)}x`)).toBe('400 StateGarbled');
    expect(await acquire(await socket.release('data'))).toBe('409 StateForeign');
    expect(await acquire(` ${first}\r\n`)).toBe('granted');
    const second = await socket.release('more');
    expect(await acquire(first)).toBe('409 StateStale');

    const run = [
      'run',
      '--driver',
      driver,
      '--timeout=30s',
      join(space.folder, 'more'),
      '--',
      'true',
    ];
    expect(await disklock(space, run)).toMatchObject({ code: 0 });
    expect(await acquire(second)).toBe('409 StateStale');
    expect(await acquire(undefined)).toBe('granted');
  },
);

test.concurrent('a running pod adds and drops locks, and waits only for a higher rank', async ({
  cluster,
  space,
  newSpace,
  expect,
}) => {
  const [node, other] = cluster.nodes;
  const [equal, higher] = await Promise.all([
    space.disk('equal'),
    space.disk('higher', { rank: 1 }),
  ]);
  await Promise.all([space.disk('unmounted'), newSpace().then((it) => it.disk('theirs'))]);
  const stage = await Stage.create({ cluster, space }, 'data', {});
  await stage.start('a', node, { claims: ['equal', 'higher'] });
  await space.start('rival', { locks: 'equal, higher', claim: 'higher', node: other });
  await Promise.all([stage.writes('a'), higher.writes('rival')]);
  const socket = stage.socket('a');

  expect(await refusal(socket.acquire({ lock: 'theirs' }))).toBe('404 DiskLockMissing');
  expect(await refusal(socket.acquire({ lock: 'unmounted' }))).toBe('409 ClaimNotMounted');
  expect(await refusal(socket.release('higher'))).toBe('404 NotHeld');
  await expect(socket.acquire({ lock: 'equal' })).rejects.toThrow(
    /rival.*only for a lock of a higher rank/,
  );
  const waiting = refusal(socket.acquire({ lock: 'Higher' }));
  await expect.poll(() => space.status('higher')).toMatchObject({ waiters: [{ pod: 'data-a' }] });
  await space.delete('rival');
  expect(await waiting).toBe('granted');
  await expect.poll(() => space.status('higher')).toMatchObject({ holders: [{ pod: 'data-a' }] });
  const tryLock = async (disk) =>
    (await disklock(space, ['run', '--timeout=0', disk.folder, '--', 'true'])).code;
  expect([await tryLock(higher), await tryLock(equal)]).toEqual([75, 0]);

  await socket.release('higher');
  expect([await tryLock(higher), await tryLock(stage.disk)]).toEqual([0, 75]);
  await expect.poll(() => space.status('higher')).toMatchObject({ phase: 'Free' });
  // It has all that it started for, so it may restart. This is the control of the next test.
  await stage.crash('a');
  await expect.poll(() => stage.starts('a')).toBe(2);
});

const UNLOCKED = {
  'has handed over': async (stage) => {
    await stage.handOver('a', 'b');
    await stage.writes('b');
    return 'a';
  },
  'is incoming': async (stage) => {
    stage.holdBack('a', 'release');
    await stage.handOver('a', 'b');
    await stage.reaches('Prepared');
    return 'b';
  },
  'has released': async (stage) => {
    await stage.socket('a').release();
    await stage.writes('b');
    return 'a';
  },
};

test.concurrent.for(DRIVERS)(
  '%s: no container restarts in a pod that runs without its lock',
  async (driver, { cluster, space, expect }) => {
    await Promise.all(
      Object.entries(UNLOCKED).map(async ([name, unlock]) => {
        const stage = await Stage.create({ cluster, space }, name.split(' ')[1], { driver });
        await stage.startPair(cluster.nodes[0]);
        const role = await unlock(stage);
        await expect.poll(() => stage.starts(role)).toBe(1);
        if (name === 'has handed over') {
          await expect
            .poll(() => stage.socket(role).locks())
            .toMatchObject({ reason: 'HandedOver' });
          expect(await refusal(stage.socket(role).acquire())).toBe('409 NotInvited');
        }
        await stage.crash(role);
        await expect.poll(() => space.pod(stage.podName(role))).toBeUndefined();
        expect(await space.events(stage.podName(role))).toMatch(/Fenced: .*ran without its lock/);
        expect([name, stage.starts(role)]).toEqual([name, 1]);
        await stage.writes(role === 'a' ? 'b' : 'a');
      }),
    );
  },
);

test.concurrent.for(DRIVERS)(
  '%s: a live handover that is called off gives the lock back',
  async (driver, { cluster, space, expect }) => {
    const [node, other] = cluster.nodes;
    const stage = await Stage.create({ cluster, space }, 'data', { driver });
    await stage.startPair(node);
    await stage.startThird(other);
    stage.holdBack('b', 'acquire');
    const name = await stage.handOver('a', 'b');
    expect(await stage.reaches('Released')).toBe('Released');
    await expect.poll(() => space.status()).toMatchObject({ phase: 'HandingOver' });
    await cluster.api('DELETE', `${pathOf('lockhandovers', space.namespace)}/${name}`);
    await expect.poll(() => stage.turns()).toEqual(['a', 'a']);
    await expect.poll(() => space.pod('data-b')).toBeUndefined();

    // A release that comes after the end frees nothing.
    await stage.start('c', other);
    await space.waits('data-c');
    const letRelease = stage.holdBack('a', 'release');
    const late = await stage.handOver('a', 'c', { timeout: '15s' });
    expect(await stage.reaches()).toBe('Failed TimedOut');
    expect(await refusal(stage.socket('a').handOver(late))).toBe('409 HandoverOver');
    letRelease();
    await stage.writes('a', 10);
    expect([stage.turns(), stage.witness.problems()]).toEqual([['a', 'a'], []]);
  },
);

test.concurrent.for(DRIVERS)(
  '%s: revoke asks, then stops, and reaches a holder outside',
  async (driver, { cluster, space, expect }) => {
    const [node, other] = cluster.nodes;
    const revoke = async (holder, ...flags) => {
      await expect.poll(() => space.status()).toMatchObject({ phase: 'Held', holders: [holder] });
      expect(
        await inCluster({ cluster, space }, 'revoke', 'data', '--yes', ...flags),
      ).toMatchObject({ code: 0, stderr: '' });
    };
    // A holder has 0.3 of this to release, and on a busy machine a pod can wait seconds for a core.
    const stage = await Stage.create({ cluster, space }, 'data', { driver, failoverAfter: '60s' });
    const marker = join(stage.disk.folder, 'outside');
    using outside = startDisklock(space, [
      'run',
      '--driver',
      driver,
      stage.disk.folder,
      '--',
      'sh',
      '-c',
      'touch "$0"; exec sleep 900',
      marker,
    ]);
    await until('the holder outside', () => existsSync(marker));
    await stage.start('a', node);
    await revoke({ external: true }, '--force');
    await expect.poll(() => outside.child.exitCode).toBe(76);
    await stage.writes('a');

    stage.holdBack('b', 'release');
    await stage.start('b', other);
    await space.waits('data-b');
    await revoke({ pod: 'data-a' });
    await stage.writes('b');
    await stage.startThird(node);
    await revoke({ pod: 'data-b' });
    await stage.writes('third');
    await expect.poll(() => space.events('data-b')).toMatch(/Fenced: .*disklock revoke/);
    // The one that released in time was spared.
    expect(await stage.socket('a').locks()).toMatchObject({ held: false, reason: 'Released' });
    expect([stage.turns(), stage.witness.problems()]).toEqual([['a', 'b', 'third'], []]);
  },
);
