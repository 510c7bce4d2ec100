// Real keepers and watchdogs. The test plays the sidecars, and the applications behind their sockets.
import { mkdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, type TestContext, test } from 'vitest';
import { scratchDirectory } from '../../test/support/scratch.ts';
import { TestHost, type TestOwner, type Wish } from '../../test/support/test-host.ts';
import type { DriverName } from '../terms.ts';

const DRIVERS = ['fcntl', 'lease'] as const;
const LOCKS = ['data', 'logs'];

function wishesOf(context: TestContext, driver: DriverName): [Wish, Wish] {
  // An offer is silent once its keeper is killed, and must outlast restarts on a busy machine.
  const terms = { driver, failoverAfterMs: 600_000 };
  const wish = (name: string): Wish => ({ name, ...terms, directory: scratchDirectory(context) });
  return [wish('data'), wish('logs')];
}

const tokensOf = ({ status }: TestOwner) =>
  Object.fromEntries(status?.locks.map(({ name, token }) => [name, token]) ?? []);

async function holder(host: TestHost, id: string, wishes: readonly Wish[]): Promise<TestOwner> {
  const owner = await host.start(id, wishes);
  await owner.reaches('held');
  return owner;
}

/** `a` holds both locks, `b` on another host waits for them, and so does a third party for each. */
async function pair(context: TestContext, driver: DriverName) {
  const wishes = wishesOf(context, driver);
  const [one, two] = [new TestHost(context), new TestHost(context)];
  const a = await holder(one, 'a', wishes);
  const b = await two.start('b', wishes);
  const thirds = [await one.start('c', [wishes[0]]), await two.start('d', [wishes[1]])];
  await Promise.all([b, ...thirds].map((it) => it.reaches('waiting')));
  const intruders = () => thirds.filter(({ phases }) => phases.includes('held')).length;
  return { wishes, one, two, a, b, intruders };
}

describe.concurrent.for(DRIVERS)('with %s', (driver) => {
  test('a running owner releases, and acquires only with a good state', async (context) => {
    const { expect } = context;
    const [wishes, elsewhere] = [wishesOf(context, driver), wishesOf(context, driver)];
    const host = new TestHost(context);
    const a = await holder(host, 'a', wishes);
    const inquired = a.status?.state;
    const state = await host.drop('a');
    expect([state, await host.drop('a')]).toEqual([inquired, inquired]);
    expect(a.status).toMatchObject({ phase: 'unlocked', reason: 'Released', locks: [] });

    await holder(host, 'other', elsewhere);
    const refusals = [
      [await host.drop('other'), 'StateForeign'],
      [await host.drop('a', ['data']), 'StateForeign'],
      [state.slice(0, -1), 'StateGarbled'],
      ['', 'StateGarbled'],
      ['disklock2.x', 'StateTooNew'],
    ];
    for (const [text, reason] of refusals)
      expect(await host.take('a', wishes, { state: text })).toBe(reason);

    const order = { state: ` ${state}\r\n`, requestId: 'first' };
    expect(await host.take('a', wishes, order)).toBe('done');
    expect([a.status?.phase, tokensOf(a)]).toEqual(['held', { data: 2, logs: 2 }]);
    expect(await host.take('a', wishes, order)).toBe('done');
    expect(await host.take('a', wishes, { state })).toBe('StateStale');

    // A stale state for one lock takes none, and so does not spoil the other's.
    const second = await host.drop('a');
    await host.end(await holder(host, 'between', [wishes[1]]));
    expect(await host.take('a', wishes, { state: second })).toBe('StateStale');
    expect(await host.take('a', [wishes[0]], { state: second })).toBe('done');
    expect([a.status?.phase, tokensOf(a)]).toEqual(['unlocked', { data: 3 }]);
    expect(await host.take('a', wishes)).toBe('done');
    expect([a.status?.phase, tokensOf(a)]).toEqual(['held', { data: 3, logs: 4 }]);
  });

  test('an owner adds a lock, and may wait only for a higher rank', async (context) => {
    const { expect } = context;
    const [data, logs] = wishesOf(context, driver);
    const spare = { ...data, name: 'spare', directory: scratchDirectory(context), rank: 1 };
    const higher = { ...logs, rank: 1 };
    const host = new TestHost(context);
    const [a] = [await holder(host, 'a', [data]), await holder(host, 'b', [higher])];
    expect(await host.take('a', [logs])).toBe('WouldDeadlock');
    expect(await host.take('b', [data])).toBe('WouldDeadlock');
    expect(await host.take('a', [spare, higher], { timeoutMs: 0 })).toBe('HeldElsewhere');
    expect(await host.take('a', [{ ...data, mode: 'shared' }])).toBe('ModeDiffers');
    expect(await host.take('a', [{ ...data, name: 'again', rank: 1 }])).toBe('LockedTwice');
    await expect(host.drop('a', ['logs'])).rejects.toThrow('NotHeld');

    const waits = () =>
      expect.poll(() => a.status?.absent).toMatchObject([{ heldBy: [{ name: 'b' }] }]);
    const hangUp = new AbortController();
    const abandoned = host.take('a', [higher], {}, hangUp.signal);
    await waits();
    hangUp.abort();
    expect([await abandoned, tokensOf(a)]).toEqual(['HeldElsewhere', { data: 1 }]);

    const taking = host.take('a', [higher]);
    await waits();
    await host.drop('b');
    expect(await taking).toBe('done');
    // A free lock needs no wait, whatever its rank.
    expect(await host.take('a', [{ ...spare, rank: -1 }])).toBe('done');
    expect(tokensOf(a)).toEqual({ data: 1, logs: 2, spare: 1 });
    await host.drop('a', ['logs']);
    expect(a.status).toMatchObject({ phase: 'held', absent: [] });
    expect(await host.take('b', [higher], { timeoutMs: 0 })).toBe('done');
    await host.end(a);
    expect(await host.take('b', [spare, data], { timeoutMs: 0 })).toBe('done');
  });

  test('a cold handover passes every lock to the heir, and none to another waiter', async (context) => {
    const { one, two, a, b, intruders } = await pair(context, driver);
    await one.client.nameHeir('a', { id: 'h', heirId: 'b', locks: LOCKS });
    await one.restart('keeper');
    await one.end(a);
    await b.reaches('held');
    context.expect([tokensOf(b), intruders()]).toEqual([{ data: 2, logs: 2 }, 0]);
    // The control: with no heir, they do get in.
    await two.end(b);
    await context.expect.poll(intruders).toBe(2);
  });

  test('a live target gets the lock of a source that lets go just as it is let in', async (context) => {
    const [one, two] = [new TestHost(context), new TestHost(context)];
    // The delays sweep the target's attempt on the disk.
    for (const delayMs of [0, 3, 6, 10, 15, 20, 30, 45]) {
      const wishes = wishesOf(context, driver);
      const [source, target, third] = ['a', 'b', 'c'].map((it) => `${it}${delayMs}`);
      const a = await holder(one, source, wishes);
      const [b, c] = [await two.start(target, wishes), await two.start(third, [wishes[0]])];
      await Promise.all([b, c].map((it) => it.reaches('waiting')));
      await one.client.nameHeir(source, { id: 'h', heirId: target, locks: LOCKS });
      const state = await one.drop(source);
      await sleep(delayMs);
      const hasStarted = () => ['held', 'unlocked'].includes(b.status.phase);
      while (!hasStarted()) await two.client.letIn(target);
      if (b.status.isIncoming)
        context.expect(await two.take(target, wishes, { state })).toBe('done');
      context.expect(tokensOf(b)).toEqual({ data: 2, logs: 2 });
      await two.end(c);
      await Promise.all([one.end(a), two.end(b)]);
    }
  });

  test('a live handover is taken back, or made, or called off', async (context) => {
    const { expect } = context;
    const { wishes, one, two, a, b, intruders } = await pair(context, driver);
    await one.client.nameHeir('a', { id: 'h', heirId: 'b', locks: LOCKS });
    await two.client.letIn('b');
    expect(await b.reaches('unlocked')).toMatchObject({ reason: 'Incoming', locks: [] });
    const first = await one.drop('a');
    expect(a.status?.absent).toMatchObject([{ offer: 'open' }, { offer: 'open' }]);
    expect(await one.take('a', wishes, { state: first, timeoutMs: 0 })).toBe('done');
    expect(await two.take('b', wishes, { state: first })).toBe('StateStale');

    const state = a.status?.state;
    expect(await two.take('b', wishes, { state, timeoutMs: 0 })).toBe('HeldElsewhere');
    const taking = two.take('b', wishes, { state });
    await one.drop('a');
    expect(await taking).toBe('done');
    expect(b.status).toMatchObject({ phase: 'held', isIncoming: false });
    await expect.poll(() => a.status?.reason).toBe('HandedOver');
    expect(await one.take('a', wishes, { state })).toBe('StateStale');
    expect([tokensOf(b), intruders()]).toEqual([{ data: 3, logs: 3 }, 0]);

    await two.client.nameHeir('b', { id: 'i', heirId: 'nobody', locks: LOCKS });
    await two.drop('b');
    await two.client.nameHeir('b', undefined);
    await expect.poll(intruders).toBe(2);
  });

  test.for(['keeper', 'watchdog'] as const)(
    'a live handover goes on when each %s is killed at each step',
    { timeout: 240_000 },
    async (daemon, context) => {
      const { expect } = context;
      const { wishes, one, two, a, b, intruders } = await pair(context, driver);
      const sides = [
        { host: one, owner: a, id: 'a' },
        { host: two, owner: b, id: 'b' },
      ] as const;
      await two.client.letIn('b');
      await two.restart(daemon);
      for (const moment of ['before each request', 'during each request']) {
        const [from, to] = moment.startsWith('before') ? sides : [sides[1], sides[0]];
        const around = async <T>({ host }: typeof from, request: () => Promise<T>): Promise<T> => {
          if (moment.startsWith('before')) return host.restart(daemon).then(request);
          host.signal('SIGSTOP', daemon);
          const answer = request();
          await new Promise(setImmediate);
          await host.restart(daemon);
          return answer;
        };
        const before = tokensOf(from.owner).data!;
        await from.host.client.nameHeir(from.id, { id: moment, heirId: to.id, locks: LOCKS });
        const state = await around(from, () => from.host.drop(from.id));
        await from.host.restart(daemon);
        const outcome = await around(to, () => to.host.take(to.id, wishes, { state }));
        expect(outcome).toBe('done');
        await to.host.restart(daemon);
        expect([from.owner.status?.phase, to.owner.status?.phase]).toEqual(['unlocked', 'held']);
        expect(tokensOf(to.owner).data).toBeGreaterThan(before);
        await from.host.client.nameHeir(from.id, undefined);
      }
      expect(intruders()).toBe(0);
      await one.end(a);
      await expect.poll(intruders).toBe(2);
    },
  );
});

describe.concurrent('an owner that runs without its lock', () => {
  /** A runtime makes a cgroup beneath the pod's for each run of a container. */
  async function scene(context: TestContext) {
    const [data, logs] = wishesOf(context, 'fcntl');
    const host = new TestHost(context);
    const owner = await holder(host, 'a', [data]);
    const { enclosure } = owner.spec;
    if (enclosure.kind !== 'cgroup') return context.skip('This user may not make cgroups.');
    const first = enclosure.pids ?? enclosure.unified;
    const startContainer = (name: string, beneath = first): unknown => {
      try {
        return mkdirSync(`${beneath}/${name}`) ?? 'started';
      } catch (error) {
        return (error as NodeJS.ErrnoException).code;
      }
    };
    return { data, logs, host, owner, enclosure, startContainer };
  }

  test('can start no container until it has it again', async (context) => {
    const { expect } = context;
    const { data, logs, host, owner, enclosure, startContainer } = await scene(context);
    context.skip(!enclosure.unified, 'There is no cgroup v2.');
    const start = (name: string) => startContainer(name, enclosure.unified);
    await host.take('a', [logs]);
    await host.drop('a', ['logs']);
    expect(start('without-an-added-lock')).toBe('started');
    await host.drop('a');
    expect([start('unlocked'), owner.status?.isBarred]).toEqual(['EAGAIN', true]);
    await host.restart('keeper');
    expect(start('after-adoption')).toBe('EAGAIN');
    await host.take('a', [data]);
    expect([start('locked'), owner.status?.isBarred]).toEqual(['started', false]);
  });

  test('is fenced if the kernel lets one start', async (context) => {
    const { host, owner, enclosure, startContainer } = await scene(context);
    startContainer('earlier');
    await host.drop('a');
    await host.restart('keeper');
    context.expect(owner.status?.phase).toBe('unlocked');
    // Only cgroup v1 has no bar.
    if (!enclosure.pids) return context.expect(startContainer('later')).toBe('EAGAIN');
    startContainer('later');
    context.expect(await owner.reaches('fenced')).toMatchObject({ reason: 'RestartedUnlocked' });
    context.expect(owner.enclosure.state()).toBe('empty');
  });
});
