import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, type TestContext, test } from 'vitest';
import { cliHost, useBuiltCli } from '../test/support/cli-host.ts';
import { findProblems, writerCommand } from '../test/support/overlap.ts';
import { scratchDirectory } from '../test/support/scratch.ts';
import { daemonPid, signalDaemons } from '../test/support/test-host.ts';

const CLI = useBuiltCli();
const host = (context: TestContext) => cliHost(context, CLI);
const TOKEN = ['--', 'printenv', 'DISKLOCK_TOKEN'];
const TRY = ['--timeout', '0', '--', 'true'];

describe.concurrent('a lease beside the data', () => {
  test('needs no set-up, and show and break find its driver', async (context) => {
    const [a, b, { expect }] = [host(context), host(context), context];
    const holder = await a.hold('--driver', 'lease', 'data');
    expect(await b.show(a.data)).toMatchObject({ held: true, token: 1, version: 1 });
    expect(await b.disklock('run', '--driver', 'lease', a.data, ...TRY)).toMatchObject({
      status: 75,
    });
    expect(await b.disklock('run', a.data, ...TRY)).toMatchObject({
      status: 69,
      stderr: expect.stringContaining('choose lease'),
    });
    await b.disklock('break', '--yes', a.data);
    expect((await holder.done).status).toBe(76);
    const atVersion = ['run', '--driver', 'lease', '--at-version', '1', a.data, ...TOKEN];
    expect(await b.disklock(...atVersion)).toMatchObject({ status: 0, stdout: '2\n' });
    expect(await b.disklock(...atVersion)).toMatchObject({
      status: 69,
      stderr: expect.stringContaining('version 2, not 1'),
    });
  });
});

describe.concurrent.for([
  { driver: 'fcntl', hash: 'sha256', count: 1 },
  { driver: 'lease', hash: 'md5', count: 1 },
  { driver: 'lease', hash: 'md5', count: 3 },
])('$driver in a lockspace of $count', ({ driver, hash, count }) => {
  const lockspace = (context: TestContext) => {
    const volumes = Array.from({ length: count }, () => scratchDirectory(context));
    return { volumes, space: volumes.flatMap((it) => ['--lockspace', it]) };
  };

  test('is named as libvirt names it, and cleaned up without losing its token', async (context) => {
    const [a, b, { expect }] = [host(context), host(context), context];
    const { volumes, space } = lockspace(context);
    const holder = await a.hold('--driver', driver, ...space, a.data);
    const file = join(volumes[0]!, createHash(hash).update(a.data).digest('hex'));
    const lock = [...space, '--key', a.data];
    expect([fs.existsSync(file), fs.readdirSync(a.data)]).toEqual([true, []]);
    expect(await b.disklock('run', ...lock, ...TRY)).toMatchObject({ status: 75 });
    expect(await b.disklock('run', ...space, '--key', '../$(é) x', ...TOKEN)).toMatchObject({
      stdout: '1\n',
    });
    expect(await b.json('cleanup', ...space)).toMatchObject({
      removed: [expect.any(String)],
      kept: [{ reason: 'HeldElsewhere' }],
    });
    await b.disklock('break', '--yes', ...lock);
    expect((await holder.done).status).toBe(76);
    await expect.poll(() => b.show(...lock)).toMatchObject({ held: false, token: 1 });
    expect(await b.json('cleanup', ...space)).toMatchObject({ kept: [] });
    expect(fs.existsSync(file)).toBe(false);
    expect(await b.disklock('run', ...lock, '--timeout', '0', ...TOKEN)).toMatchObject({
      stdout: '3\n',
    });
  });

  test('outlives its keeper, its watchdog, and the name that the lockspace had', async (context) => {
    const [a, b, { expect }] = [host(context), host(context), context];
    const { volumes, space } = lockspace(context);
    const holder = await a.hold('--driver', driver, ...space, '--key', 'k');
    const moved = scratchDirectory(context);
    const there = volumes.flatMap(
      (it, index) => (
        fs.renameSync(it, join(moved, `${index}`)), ['--lockspace', join(moved, `${index}`)]
      ),
    );
    const renewedAt = async () => JSON.stringify((await b.show(...there, '--key', 'k')).holders);
    for (const daemon of ['keeper', 'watchdog', 'keeper'] as const) {
      const pid = daemonPid(a.runDirectory, daemon);
      signalDaemons(a.runDirectory, 'SIGKILL', daemon);
      await expect.poll(() => daemonPid(a.runDirectory, daemon) ?? pid).not.toBe(pid);
      for (let round = 0; round < 2; round++)
        await expect.poll(renewedAt).not.toBe(await renewedAt());
    }
    holder.child.stdin.end();
    expect(await holder.done).toMatchObject({ status: 0 });
    expect(
      await b.disklock('run', ...there, '--key', 'k', '--timeout', '0', ...TOKEN),
    ).toMatchObject({ stdout: '2\n' });
  });

  test('has one writer while it is cleaned up again and again', async (context) => {
    const { volumes, space } = lockspace(context);
    const log = join(volumes[0]!, 'log');
    const write = async (name: string) => {
      const { disklock } = host(context);
      for (let turn = 0; turn < 3; turn++) {
        const writer = writerCommand(log, `${name}${turn}`, { lines: 2, token: '$DISKLOCK_TOKEN' });
        context
          .expect(
            await disklock('run', '--driver', driver, ...space, '--key', 'k', '--', ...writer),
          )
          .toMatchObject({ status: 0 });
        context.expect(await disklock('cleanup', ...space)).toMatchObject({ status: 0 });
      }
    };
    await Promise.all([write('a'), write('b')]);
    context.expect(findProblems(fs.readFileSync(log, 'utf8'))).toEqual([]);
  });
});

describe.concurrent('lockspaces of leases', () => {
  test('a holder is fenced when it loses its majority, and not before', async (context) => {
    const [a, { expect }] = [host(context), context];
    const volumes = [0, 1, 2].map(() => scratchDirectory(context));
    const lock = [...volumes.flatMap((it) => ['--lockspace', it]), '--key', 'k'];
    const holder = await a.hold('--failover-after', '20s', ...lock);
    const renewedAt = async () => JSON.stringify((await a.show(...lock)).holders);
    fs.rmSync(volumes[0]!, { recursive: true });
    for (let round = 0; round < 3; round++)
      await expect.poll(renewedAt).not.toBe(await renewedAt());
    expect(holder.child.exitCode).toBeNull();
    fs.rmSync(volumes[1]!, { recursive: true });
    expect(await holder.done).toMatchObject({
      status: 76,
      stderr: expect.stringContaining('Too few'),
    });
  });

  test('a file is formatted only where it is blank, and its leases keep a value', async (context) => {
    const [{ home, disklock, json }, { expect }] = [host(context), context];
    const [image, space] = [join(home, 'image'), ['--lockspace', 'image']];
    const used = Buffer.alloc(2 * 2 ** 20).fill(1, 2 ** 19, 2 ** 19 + 1);
    fs.writeFileSync(image, used);
    expect(await disklock('lockspace', 'write', ...space)).toMatchObject({
      status: 69,
      stderr: expect.stringContaining('data in it'),
    });
    expect(fs.readFileSync(image).equals(used)).toBe(true);
    fs.writeFileSync(image, used.fill(0));
    const geometry = { name: 'LS', sectorBytes: 512, alignBytes: 2 ** 20, maxHosts: 2000 };
    expect(await json('lockspace', 'write', ...space, '--name', 'LS')).toEqual(geometry);
    expect(await json('resource', 'write', ...space, '--key', 'db')).toMatchObject({
      name: 'db',
      offset: 2 ** 20,
    });
    expect((await disklock('resource', 'write', ...space, '--key', 'more')).stderr).toContain(
      'no room',
    );
    await disklock('resource', 'set-value', ...space, '--key', 'db', 'é');
    expect(await json('resource', 'read', ...space, '--key', 'db')).toMatchObject({
      version: 1,
      owners: [],
      value: 'é',
    });
  });

  test("a directory's own name and geometry are adopted", async (context) => {
    const [{ data, disklock, json }, { expect }] = [host(context), context];
    await disklock(
      'lockspace',
      'write',
      '--lockspace',
      data,
      '--name',
      'mine',
      '--sector-size',
      '4096',
      '--align',
      '2m',
    );
    expect(await disklock('run', '--lockspace', data, '--key', 'k', ...TOKEN)).toMatchObject({
      stdout: '1\n',
    });
    expect(await json('lockspace', 'write', '--lockspace', data)).toMatchObject({
      name: 'mine',
      maxHosts: 500,
    });
    expect(fs.readdirSync(data)).not.toContain('__LIBVIRT__DISKS__');
  });

  test('a request runs the killpath, and a forced one kills', async (context) => {
    const [a, b, { expect }] = [host(context), host(context), context];
    const lock = ['--lockspace', a.data, '--key', 'k'];
    fs.writeFileSync(join(a.home, 'stop'), '#!/bin/sh\necho "$DISKLOCK_REASON $1" >told\n', {
      mode: 0o755,
    });
    const holder = await a.hold(
      '--driver',
      'lease',
      '--failover-after',
      '20s',
      '--killpath',
      'stop',
      ...lock,
    );
    const asking = b.start(['resource', 'request', ...lock]);
    await expect
      .poll(() => fs.readFileSync(join(a.home, 'told'), 'utf8'))
      .toMatch(/^LeaseAskedFor \d+\n$/);
    asking.child.kill();
    expect([(await asking.done).status, holder.child.exitCode]).toEqual([75, null]);
    expect(await b.disklock('resource', 'request', '--force', ...lock)).toMatchObject({
      status: 0,
    });
    expect((await holder.done).status).toBe(76);
    const next = await a.hold('--failover-after', '20s', ...lock);
    await b.disklock('resource', 'request', ...lock);
    expect((await next.done).status).toBe(76);
  });

  test('hosts join, signal each other and leave', async (context) => {
    const [a, b, { expect }] = [host(context), host(context), context];
    const space = ['--lockspace', a.data];
    context.onTestFinished(async () => {
      for (const it of [a, b]) await it.disklock('lockspace', 'remove', ...space);
    });
    expect((await a.disklock('lockspace', 'inquire', ...space)).status).toBe(1);
    expect(await a.json('lockspace', 'add', ...space, '--host-ids', '7')).toMatchObject({
      state: 'joined',
      hostId: 7,
    });
    expect(await b.disklock('lockspace', 'add', ...space, '--host-ids', '7')).toMatchObject({
      status: 69,
      stderr: expect.stringContaining('Host id 7 is in use'),
    });
    await b.disklock('lockspace', 'add', ...space, '--host-ids', '8', '--async');
    expect(await b.json('lockspace', 'inquire', ...space, '--wait')).toMatchObject({
      state: 'joined',
      hostId: 8,
    });
    expect(await b.json('lockspace', 'list')).toMatchObject({
      lockspaces: [{ volumes: [a.data] }],
    });
    const watcher = b.start(['event', 'watch', ...space]);
    await expect.poll(() => watcher.output.stderr).toContain('watching');

    const set = (...words: string[]) => a.disklock('event', 'set', ...space, ...words);
    await set(
      '--host-id',
      '8',
      '--current-generation',
      '--event',
      '0xffffffffffffffff',
      '--data',
      '5',
    );
    await expect
      .poll(() => watcher.output.stdout)
      .toContain('From host 7: event 18446744073709551615, data 5, for generation 1.');
    await set('--all-hosts', '--event', '2', '--replace');
    expect((await set('--all-hosts', '--event', '3')).stderr).toContain(
      'Event 2 is still being sent',
    );
    await expect.poll(() => watcher.output.stdout).toContain('event 2,');
    await set('--host-id', '8', '--clear-host');
    await set('--clear-event');
    const sector = fs.readFileSync(join(a.data, '__LIBVIRT__DISKS__')).subarray(6 * 512, 7 * 512);
    expect([sector.readBigUInt64LE(184), sector[256]]).toEqual([0n, 0]);

    expect((await b.disklock('lockspace', 'remove', ...space, '--if-unused')).status).toBe(75);
    await b.disklock('lockspace', 'remove', ...space);
    expect(await b.json('lockspace', 'hosts', ...space, '--all', '--wait', '30s')).toMatchObject({
      hosts: [{ state: 'Live' }, { state: 'Free' }],
    });
  });

  test.for([
    [['--key', 'k'], 'Add --lockspace'],
    [['--lockspace', 'data', '--lockspace', '.', '--key', 'k'], '1, 3 or 5'],
    [
      ['--lockspace', 'data', '--lockspace', './data/', '--lockspace', '.', '--key', 'k'],
      'are the same',
    ],
    [['--lockspace', 'data', '--key', ''], 'empty'],
    [['--lockspace', 'data', '--key', 'k', '--host-ids', '9-2001'], '1-2000'],
    [['--at-version', '1', 'data'], '--driver lease'],
    [['--killpath', 'nothing', 'data'], 'cannot be run'],
  ] as const)('%j is refused', async ([words, remedy], context) => {
    const { data, disklock } = host(context);
    context
      .expect(await disklock('run', ...words, ...TRY))
      .toMatchObject({ status: 64, stderr: context.expect.stringContaining(remedy) });
    context.expect(fs.readdirSync(data)).toEqual([]);
  });
});
