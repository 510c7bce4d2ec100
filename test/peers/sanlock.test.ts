import { readFileSync } from 'node:fs';
import { describe, test } from 'vitest';
import { cliHost, useBuiltCli } from '../support/cli-host.ts';
import { signalDaemons } from '../support/test-host.ts';
import { until } from '../cluster/exec.ts';
import { HELD_BY_ANOTHER, Image, SanlockHost, SHARED_BY_ANOTHER } from './support/sanlock.ts';

const CLI = useBuiltCli();
const TRY = ['--timeout', '0', '--', 'true'];

/** With io_timeout 1 a host is dead 68 s after its last renewal, and it renews every 2 to 3.5 s. */
const DEAD_AFTER_KILL_MS = 68_000 - 3_500;

describe.concurrent('after a host dies', () => {
  test.for(['', ':SH'])(
    'we take over R1%s from sanlock, by its timing and not our own',
    async (suffix, context) => {
      const image = new Image(context);
      const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
      await peer.format();
      await peer.join(1);
      await peer.hold(suffix);
      const waiter = ours.start(['run', '--failover-after', '20s', ...image.lock, '--', 'true']);
      await context.expect
        .poll(() => waiter.output.stderr)
        .toContain('Held by sanlock host 1 on peer-1');
      await peer.host.powerOff();
      const diedAtMs = performance.now();
      context.expect(await waiter.done).toMatchObject({ status: 0 });
      context.expect(performance.now() - diedAtMs).toBeGreaterThan(DEAD_AFTER_KILL_MS);
    },
  );

  test('sanlock takes over from us, and never before we would have stopped', async (context) => {
    const image = new Image(context);
    const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
    await peer.format();
    await peer.join();
    const holder = await ours.hold('--failover-after', '20s', ...image.lock);
    context.expect(await peer.acquire()).toEqual(HELD_BY_ANOTHER);
    signalDaemons(ours.runDirectory, 'SIGKILL', 'keeper', 'watchdog');
    const diedAtMs = performance.now();
    context.expect((await holder.done).status).toBe(76);
    await until('sanlock has the lease', async () => 'pid' in (await peer.acquire()), 200_000);
    context.expect(performance.now() - diedAtMs).toBeGreaterThan(DEAD_AFTER_KILL_MS);
  });
});

describe.concurrent('with both alive', () => {
  test.for([
    { by: 'sanlock', sector: '512', mib: 1, at: 0 },
    { by: 'disklock', sector: '512', mib: 1, at: 3 },
    { by: 'sanlock', sector: '4096', mib: 1, at: 2 },
    { by: 'disklock', sector: '4096', mib: 8, at: 0 },
  ])(
    'each joins, sees and excludes the other where $by formatted $sector/$mib at $at MiB',
    async ({ by, sector, mib, at }, context) => {
      const { expect } = context;
      const image = new Image(context, mib * 2 ** 20, at * 2 ** 20);
      const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
      if (by === 'sanlock') await peer.format('-Z', sector, '-A', `${mib}M`);
      else {
        const geometry = ['--sector-size', sector, '--align', `${mib}M`, '--io-timeout', '1'];
        await ours.json('lockspace', 'write', ...image.space, '--name', 'LS', ...geometry);
        const place = at ? ['--resource', `${image.path}:${at + mib}M`] : [];
        await ours.json('resource', 'write', ...image.lock, ...place);
      }
      await peer.join();
      const holder = await ours.hold('--host-ids', '200', ...image.lock);
      await expect
        .poll(() => peer.sanlock('client', 'gets', '-h', '1'))
        .toMatch(/h 200 gen 1 timestamp \d+ LIVE/);
      const hosts = [
        { hostId: 1, name: 'peer-1', program: 'sanlock', state: 'Live' },
        { hostId: 200, state: 'Live' },
      ];
      expect(await ours.json('lockspace', 'hosts', ...image.space, '--wait', '1m')).toMatchObject({
        hosts,
      });
      expect([await peer.acquire(), await peer.acquire(':SH')]).toEqual([
        HELD_BY_ANOTHER,
        HELD_BY_ANOTHER,
      ]);
      holder.child.stdin.end();
      await holder.done;

      const pid = await peer.hold(':SH');
      expect(await ours.disklock('run', ...image.lock, ...TRY)).toMatchObject({ status: 75 });
      const sharer = await ours.hold('--shared', ...image.lock);
      await peer.release(pid);
      expect(await peer.acquire()).toEqual(SHARED_BY_ANOTHER);
      sharer.child.stdin.end();
      await sharer.done;

      await peer.hold();
      expect(await ours.disklock('run', '--shared', ...image.lock, ...TRY)).toMatchObject({
        status: 75,
      });
      expect(await ours.show(...image.lock)).toMatchObject({
        holders: [{ node: 'peer-1', mode: 'exclusive' }],
      });
    },
  );

  test('requests cross both ways', async (context) => {
    const { expect } = context;
    const image = new Image(context);
    const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
    await peer.format();
    await peer.join();
    for (const [flags, mode, why] of [
      [['--force'], '1', 'demanded'],
      [[], '2', 'asked for'],
    ] as const) {
      const pid = await peer.hold();
      expect(await ours.json('resource', 'request', ...flags, ...image.lock)).toEqual({
        asked: [1],
        staying: [],
      });
      expect(await peer.isRunning(pid)).toBe(false);
      const holder = await ours.hold(...image.lock);
      const { version } = await ours.show(...image.lock);
      await peer.sanlock(
        'client',
        'request',
        '-r',
        `${image.resource}:${Number(version) + 1}`,
        '-f',
        mode,
      );
      expect(await holder.done).toMatchObject({ status: 76, stderr: expect.stringContaining(why) });
      await expect.poll(() => ours.show(...image.lock)).toMatchObject({ held: false });
    }
  });

  test('events cross both ways', async (context) => {
    const { expect } = context;
    const image = new Image(context);
    const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
    await peer.format();
    await peer.join();
    context.onTestFinished(async () => {
      await ours.disklock('lockspace', 'remove', ...image.space);
    });
    await ours.json('lockspace', 'add', ...image.space, '--host-ids', '9');
    const watcher = ours.start(['event', 'watch', ...image.space]);
    await expect.poll(() => watcher.output.stderr).toContain('watching');
    await peer.sanlock(
      'client',
      'set_event',
      '-s',
      peer.lockspace,
      '-i',
      '9',
      '-g',
      '1',
      '-e',
      '0x11',
      '-d',
      '0x22',
    );
    await expect
      .poll(() => watcher.output.stdout)
      .toContain('From host 1: event 17, data 34, for generation 1.');

    const listen = `import sanlock, select
fd = sanlock.reg_event(b"LS")
select.select([fd], [], [])
print(sanlock.get_event(fd))`;
    const heard = peer.python(context, listen);
    const event = ['--host-id', '1', '--current-generation', '--event', '5', '--data', '6'];
    // An event lasts for three of sanlock's renewals, and its listener may start later than that.
    const send = () => ours.json('event', 'set', ...image.space, ...event).then(() => undefined);
    while ((await Promise.race([heard, send()])) === undefined);
    expect(await heard).toMatch(/'from_host_id': 9.*'generation': 1, 'event': 5, 'data': 6/);
  });

  test("a live sanlock host's id is refused, and nothing is written", async (context) => {
    const image = new Image(context);
    const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
    await peer.format();
    await peer.join();
    const before = readFileSync(image.path).subarray(512);
    const stderr = context.expect.stringContaining('Host id 1 is in use by peer-1');
    context
      .expect(await ours.disklock('run', '--host-ids', '1', ...image.lock, ...TRY))
      .toMatchObject({ status: 75, stderr });
    context.expect(readFileSync(image.path).subarray(512).equals(before)).toBe(true);
    await peer.hold();
  });
});
