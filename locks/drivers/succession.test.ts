// What both drivers owe a handover, wherever the lock is kept.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { test as base, describe, expect } from 'vitest';
import { DiskLocker, giveUp, FAILOVER_AFTER_MS as T } from '../../test/support/disk-locker.ts';
import { inLockspace } from '../../test/support/lockspace-locker.ts';
import { scratchDirectory } from '../../test/support/scratch.ts';
import { heirKeyOf } from '../lock-key.ts';
import type { Hold, LockRequest, Offer } from './driver.ts';
import { fcntlDriver } from './fcntl/driver.ts';
import { LOCK_BYTE } from './fcntl/record.ts';
import { leaseDriver } from './lease/driver.ts';

const DRIVERS = { fcntl: fcntlDriver, lease: leaseDriver };
const HEIR = heirKeyOf('heir');

type Host = (request?: Partial<LockRequest>) => Promise<DiskLocker>;
type Place = Readonly<{ driver: keyof typeof DRIVERS; path?: string; volumes: number }>;

const testAt = ({ driver, path, volumes: length }: Place) =>
  base.extend<{ host: Host; hostOfOtherDisk: Host }>({
    host: ({ onTestFinished }, use) => use(hostsOf({ onTestFinished }, driver, path, length)),
    hostOfOtherDisk: ({ onTestFinished }, use) =>
      use(hostsOf({ onTestFinished }, driver, path, length)),
  });

function hostsOf(
  context: Parameters<typeof scratchDirectory>[0],
  name: Place['driver'],
  path: string | undefined,
  length: number,
): Host {
  const directory = scratchDirectory(context);
  writeFileSync(join(directory, 'disk.img'), 'data');
  const volumes = Array.from({ length }, () => scratchDirectory(context));
  const driver = length > 0 ? inLockspace(DRIVERS[name], { volumes }) : DRIVERS[name];
  return (request) => DiskLocker.open(context, driver, { directory, path }, request);
}

const heirOf = ({ mark }: Hold): Partial<LockRequest> => ({ heirKeys: [HEIR], after: mark });

async function offer(hold: Hold): Promise<Offer> {
  const made = hold.offerTo!(HEIR);
  expect(await made.renew()).toBe(true);
  return made;
}

/** The source's part, as the keeper plays it, until the lock has passed. */
async function attend(hold: Hold, made: Offer): Promise<void> {
  while (await made.attend()) await sleep(1);
  await made.end();
  await hold.close();
}

async function handOver(hold: Hold, heir: DiskLocker): Promise<Hold> {
  const made = await offer(hold);
  const [next] = await Promise.all([heir.acquire(), attend(hold, made)]);
  return next;
}

const refusal = (locker: DiskLocker): Promise<unknown> =>
  locker.outcome().catch(({ reason }) => reason);

describe.for<Place>([
  { driver: 'fcntl', volumes: 0 },
  { driver: 'fcntl', volumes: 0, path: 'disk.img' },
  { driver: 'fcntl', volumes: 1 },
  { driver: 'lease', volumes: 0 },
  { driver: 'lease', volumes: 3 },
])('$driver, path $path, $volumes lockspace volumes', (place) => {
  const test = testAt(place);

  test('a mark is good once, and only if nobody came between', async ({ host }) => {
    const first = await (await host()).acquire();
    expect(await refusal(await host({ after: first.mark }))).toBe('HeldElsewhere');
    await giveUp(first);
    const second = await (await host({ after: first.mark })).acquire();
    expect(await refusal(await host({ after: first.mark }))).toBe('StateStale');
    await giveUp(second);
    expect(await refusal(await host({ after: first.mark }))).toBe('StateStale');
    await giveUp(await (await host({ mode: 'shared' })).acquire());
    expect(await refusal(await host({ after: second.mark }))).toBe('StateStale');
  });

  test("other readers do not spoil a reader's mark; a writer does", async ({ host }) => {
    const reader = await (await host({ mode: 'shared' })).acquire();
    const other = await (await host({ mode: 'shared' })).acquire();
    await giveUp(reader);
    await giveUp(await (await host({ mode: 'shared', after: reader.mark })).acquire());
    await giveUp(other);
    await giveUp(await (await host()).acquire());
    expect(await refusal(await host({ mode: 'shared', after: other.mark }))).toBe('StateStale');
  });

  test('the mark of another disk is foreign', async ({ host, hostOfOtherDisk }) => {
    const { mark: after } = await (await hostOfOtherDisk()).acquire();
    expect(await refusal(await host({ after }))).toBe('StateForeign');
    await giveUp(await (await host()).acquire());
    expect(await refusal(await host({ after }))).toBe('StateForeign');
  });

  test('an offer lets in its heir, and nobody else', async ({ host }) => {
    const hold = await (await host()).acquire();
    const heir = await host(heirOf(hold));
    expect(await heir.outcome()).toBe('HeldElsewhere');
    const made = await offer(hold);
    for (const request of [{}, { mode: 'shared' }, { heirKeys: [heirKeyOf('other')] }] as const)
      expect(await (await host(request)).outcome()).toBe('HandingOver');
    const [next] = await Promise.all([heir.acquire(), attend(hold, made)]);
    expect([next.token, await next.renew(true)]).toEqual([2, { kind: 'renewed' }]);
    const late = await host();
    expect(await late.outcome()).toBe('HeldElsewhere');
    expect((await late.driver.inquire(late.target)).holders).toMatchObject([{ token: 2 }]);
    await giveUp(next);
    expect(await (await host()).outcome()).toBe('granted');
  });

  test('of the heir and a source that takes it back, exactly one wins', async ({ host }) => {
    let hold = await (await host()).acquire();
    for (let round = 0; round < 4; round++) {
      const heirs = [await host(heirOf(hold)), await host(heirOf(hold))];
      const attending = attend(hold, await offer(hold));
      const tries = heirs.map(async (heir): Promise<Hold | string> => {
        for (;;) {
          const attempt = await heir.attempt().catch(({ reason }) => reason as string);
          if (typeof attempt === 'string') return attempt;
          if (attempt.kind === 'granted') return attempt.hold;
        }
      });
      const outcomes = await Promise.all(tries);
      await attending;
      expect(outcomes.filter((it) => typeof it === 'string')).toEqual(['StateStale']);
      const winner = outcomes.find((it) => typeof it !== 'string')!;
      expect(winner.token).toBeGreaterThan(hold.token);
      expect(await winner.renew(true)).toEqual({ kind: 'renewed' });
      hold = winner;
    }
  });

  test('a third party that keeps trying never gets in, unless the lock is released', async ({
    host,
  }) => {
    let hold = await (await host()).acquire();
    const third = await host({ takeover: 'Always' });
    const trying = (async () => {
      while ((await third.outcome()) !== 'granted') await sleep(1);
    })();
    for (let round = 0; round < 5; round++) hold = await handOver(hold, await host(heirOf(hold)));
    await giveUp(hold);
    await trying;
    expect((await third.driver.inquire(third.target)).token).toBeGreaterThan(hold.token);
  });

  test('the lock can pass to a reader, and from one', async ({ host }) => {
    const writer = await (await host()).acquire();
    const reader = await handOver(writer, await host({ ...heirOf(writer), mode: 'shared' }));
    expect(await (await host()).outcome()).toBe('HeldElsewhere');
    const next = await handOver(reader, await host(heirOf(reader)));
    expect([next.token, await next.renew(true)]).toEqual([3, { kind: 'renewed' }]);
    expect(await (await host({ mode: 'shared' })).outcome()).toBe('HeldElsewhere');
  });

  test('an offer that ends frees the lock, and leaves the mark good', async ({ host }) => {
    const hold = await (await host()).acquire();
    await (await offer(hold)).end();
    await hold.close();
    expect(await (await host({ after: hold.mark })).outcome()).toBe('granted');
  });

  test('an heir needs no live source', async ({ host }) => {
    const hold = await (await host()).acquire();
    await offer(hold);
    await hold.close();
    expect((await (await host(heirOf(hold))).acquire()).token).toBe(2);
  });

  test('a renewed offer stays; a silent one passes to anyone, whatever the policy', async ({
    host,
  }) => {
    const hold = await (await host()).acquire();
    await hold.renew(false);
    const made = await offer(hold);
    const third = await host({ takeover: 'Manual' });
    for (let round = 0; round < 3; round++) {
      await third.watchFor(T * 0.6);
      expect(await made.renew()).toBe(true);
    }
    await hold.close();
    await third.watchFor(T * 1.2);
    expect(await third.outcome()).toBe('granted');
  });

  test("a late renewal of the offer does not disturb the heir's grant", async ({ host }) => {
    const hold = await (await host()).acquire();
    const made = await offer(hold);
    const waiting = (await host(heirOf(hold))).acquire();
    while (await made.attend()) await sleep(1);
    const next = await waiting;
    await made.renew();
    expect(await (await host({ heirKeys: [HEIR] })).outcome()).toBe('HeldElsewhere');
    await made.end();
    await hold.close();
    expect(await next.renew(true)).toEqual({ kind: 'renewed' });
    expect(await (await host()).outcome()).toBe('HeldElsewhere');
  });

  test('orders reach the present grant, the harshest first, and no later one', async ({ host }) => {
    const hold = await (await host()).acquire();
    const { driver, target } = await host();
    await driver.revoke(target, hold.token + 5, 'ask');
    expect(await hold.renew(true)).toEqual({ kind: 'renewed', isRecalled: true });
    await driver.revoke(target, hold.token + 5, 'force');
    await driver.revoke(target, hold.token, 'ask');
    expect(await hold.renew(true)).toMatchObject({
      kind: 'revoked',
      why: { reason: 'LockRevoked' },
    });
    await giveUp(hold);
    expect(await (await (await host()).acquire()).renew(true)).toEqual({ kind: 'renewed' });
  });

  test('only a break lets a silent holder be replaced against the policy', async ({ host }) => {
    const hold = await (await host()).acquire();
    await hold.close();
    const rival = await host({ takeover: 'Manual' });
    await rival.watchFor(T * 1.2);
    for (const [order, outcome] of [
      ['ask', 'TakeoverManual'],
      ['force', 'TakeoverManual'],
      ['break', 'granted'],
    ] as const) {
      await rival.driver.revoke(rival.target, hold.token, order);
      rival.skip(1_000);
      expect(await rival.outcome()).toBe(outcome);
    }
  });
});

base.for(['fcntl', 'lease'] as const)(
  "with %s, a restored record does not make a reader's mark good",
  async (driver, context) => {
    const directory = scratchDirectory(context);
    const host: Host = (request) =>
      DiskLocker.open(context, DRIVERS[driver], { directory }, request);
    const reader = await (await host({ mode: 'shared' })).acquire();
    await giveUp(reader);
    const backup = readFileSync(join(directory, '.disklock'));
    await giveUp(await (await host()).acquire());
    writeFileSync(join(directory, '.disklock'), backup);
    expect(await refusal(await host({ mode: 'shared', after: reader.mark }))).toBe('StateStale');
  },
);

// The foreign locker tries after every lock call of either side, so it meets each state there is.
testAt({ driver: 'fcntl', volumes: 0, path: 'disk.img' }).for([
  { how: 'a handover', getsIn: false },
  { how: 'a release (the control)', getsIn: true },
])('a plain fcntl locker and $how', async ({ getsIn }, { host, onTestFinished }) => {
  const foreign = (await (await host()).target.volume.open('disk.img', 'lock'))!;
  onTestFinished(() => foreign.close());
  let gaps = 0;
  const watched = async (request: Partial<LockRequest>): Promise<DiskLocker> => {
    const locker = await host(request);
    const { volume } = locker.target;
    const open = volume.open.bind(volume);
    const thenTry = async <R>(call: Promise<R>): Promise<R> => {
      const result = await call;
      if (!(await foreign.wouldConflict(LOCK_BYTE, 'exclusive'))) gaps++;
      return result;
    };
    volume.open = async (...words) => {
      const file = await open(...words);
      if (!file) return undefined;
      const [tryLock, unlock] = [file.tryLock.bind(file), file.unlock.bind(file)];
      file.tryLock = (...rest) => thenTry(tryLock(...rest));
      file.unlock = (...rest) => thenTry(unlock(...rest));
      return file;
    };
    return locker;
  };
  let hold = await (await watched({})).acquire();
  gaps = 0;
  for (let round = 0; round < 10; round++) {
    const heir = await watched(heirOf(hold));
    hold = await (getsIn ? giveUp(hold).then(() => heir.acquire()) : handOver(hold, heir));
  }
  expect(gaps > 0).toBe(getsIn);
});
