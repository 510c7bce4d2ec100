import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, type TestContext, test } from 'vitest';
import { lockspaceSpecSchema } from '../../locks/keeper/protocol.ts';
import { until } from '../cluster/exec.ts';
import { cliHost, useBuiltCli } from '../support/cli-host.ts';
import { locationAt } from '../support/lockspace-locker.ts';
import { checkLog, findProblems } from '../support/overlap.ts';
import { TestHost } from '../support/test-host.ts';
import { Image, SanlockHost } from './support/sanlock.ts';

const CLI = useBuiltCli();
const HANDOVERS = 50;

/** Tries without a pause, from one process, and notes each try. Takes the image and the log. */
const SANLOCK_RIVAL = `import os, sanlock, sys
lease, fd = (b"LS", b"R1", [(sys.argv[1], 1 << 20)]), sanlock.register()
while not os.path.exists(sys.argv[2] + ".stop"):
    try:
        sanlock.acquire(*lease, slkfd=fd)
        open(sys.argv[2], "a").write("sanlock 1\\n")
        break
    except sanlock.SanlockException:
        open(sys.argv[2] + ".tries", "a").write(".")`;

/** `a` holds the lease and `b` stands by on another host, while sanlock and a third owner try. */
async function scene(context: TestContext) {
  const image = new Image(context);
  const log = join(dirname(image.path), 'log');
  for (const path of [log, `${log}.tries`]) writeFileSync(path, '');
  const peer = await SanlockHost.start(context, image, 1);
  await peer.python(context, 'pass');
  await peer.format();
  await peer.join(3);
  const volumes = [locationAt([dirname(image.path), 'image'])];
  const lockspace = lockspaceSpecSchema.parse({ volumes, key: 'R1' });
  const wishes = [{ name: 'R1', directory: '/dev/shm', driver: 'lease', lockspace }] as const;
  const side = async (id: string, phase: 'held' | 'waiting', host = new TestHost(context)) => {
    const owner = await host.start(id, wishes);
    await owner.reaches(phase);
    return { id, host, owner };
  };
  const [a, b] = [await side('a', 'held'), await side('b', 'waiting')];
  await b.host.client.letIn('b');
  const rival = peer.python(context, SANLOCK_RIVAL, image.path, log);
  const tries = () => readFileSync(`${log}.tries`).length;
  await until('sanlock tries', () => tries() > 0);
  const stop = () => (writeFileSync(`${log}.stop`, ''), rival);
  return { a, b, side, wishes, log, tries, stop, rival };
}

describe.concurrent('while sanlock tries all the time', () => {
  test(`a lease goes back and forth ${HANDOVERS} times, and nobody else gets in`, async (context) => {
    const { expect } = context;
    const { a, b, side, wishes, log, tries, stop } = await scene(context);
    const third = await side('c', 'waiting', a.host);
    let [from, to] = [a, b];
    for (let turn = 1; turn <= HANDOVERS; turn++, [from, to] = [to, from]) {
      const { locks, state } = from.owner.status!;
      const write = (line: number) =>
        appendFileSync(log, `${from.id}${turn} ${line} token=${locks[0]?.token}\n`);
      write(1);
      await from.host.client.nameHeir(from.id, { id: `${turn}`, heirId: to.id, locks: ['R1'] });
      const take = () => to.host.take(to.id, wishes, { state });
      const early = turn % 4 < 2 ? take() : undefined;
      write(2);
      await from.host.drop(from.id);
      const before = tries();
      // A try of sanlock's takes seconds, so only some offers stay open for a whole one.
      if (turn % 8 === 2) await expect.poll(tries, { interval: 5 }).toBeGreaterThan(before + 1);
      expect(await (early ?? take()), `handover ${turn}`).toBe('done');
    }
    await stop();
    await context.annotate(`sanlock was refused ${tries()} times`);
    const text = readFileSync(log, 'utf8');
    expect([findProblems(text), checkLog(text).turns.length]).toEqual([[], HANDOVERS]);
    expect(third.owner.phases).not.toContain('held');
  });

  test('control: after a release with no heir it gets in, and the state is stale', async (context) => {
    const { a, b, wishes, log, rival } = await scene(context);
    const state = await a.host.drop('a');
    await rival;
    context.expect(readFileSync(log, 'utf8')).toBe('sanlock 1\n');
    context.expect(await b.host.take('b', wishes, { state })).toBe('StateStale');
  });
});

test("revoke reaches sanlock's holder, and no later one of ours", async (context) => {
  const { expect } = context;
  const image = new Image(context);
  const [peer, ours] = [await SanlockHost.start(context, image, 1), cliHost(context, CLI)];
  await peer.format();
  await peer.join();
  for (const flags of [[], ['--force']]) {
    const pid = await peer.hold();
    const { status, stdout } = await ours.disklock('revoke', '--yes', ...flags, ...image.lock);
    expect([status, await peer.isRunning(pid)]).toEqual([0, false]);
    expect(stdout).toContain('from sanlock host 1');
  }
  const ran = await ours.disklock(
    'run',
    '--failover-after',
    '10s',
    ...image.lock,
    '--',
    'sleep',
    '5',
  );
  expect(ran).toMatchObject({ status: 0, stderr: '' });
});
