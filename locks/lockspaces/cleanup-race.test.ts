import { describe, expect, type TestContext, test } from 'vitest';
import { DiskLocker, giveUp } from '../../test/support/disk-locker.ts';
import { type Indirection, locationAt, openWith } from '../../test/support/lockspace-locker.ts';
import { scratchDirectory } from '../../test/support/scratch.ts';
import type { Hold } from '../drivers/driver.ts';
import { allDrivers } from '../drivers/registry.ts';
import { withLockspace } from '../keeper/indirect.ts';
import { lockspaceSpecSchema } from '../keeper/protocol.ts';
import { linuxRuntime } from '../linux/runtime.ts';
import type { Runtime } from '../runtime.ts';
import { cleanUp } from './cleanup.ts';
import { tryOnce } from './try-once.ts';

type Hook = Indirection['before'];

/** A pause between two tries takes no time, and counts as a second. */
function hastyRuntime(): Runtime {
  const real = linuxRuntime();
  let skippedMs = 0;
  return {
    ...real,
    nowMs: () => real.nowMs() + skippedMs,
    sleep: async (ms, signal) => (signal ? real.sleep(ms, signal) : void (skippedMs += 1_000)),
  };
}

async function sceneOf(context: TestContext, driver: 'fcntl' | 'lease', count: number) {
  const volumes = Array.from({ length: count }, () => scratchDirectory(context));
  const spec = lockspaceSpecSchema.parse({ key: 'key', volumes: volumes.map(locationAt) });
  const place = { directory: scratchDirectory(context) };
  const { target, request } = await DiskLocker.open(context, (it) => allDrivers(it).nop, place);
  const runtime = hastyRuntime();
  return {
    clean: (hook?: Hook) => cleanUp({ runtime, driver, spec, open: openWith(hook), request }),
    acquire: async (hook?: Hook): Promise<Hold | undefined> => {
      const there = withLockspace(target, spec, openWith(hook));
      const contender = await allDrivers(runtime)[driver].contend(there, request);
      const attempt = await tryOnce(runtime, contender);
      return 'hold' in attempt ? attempt.hold : undefined;
    },
    /** Holds up all I/O from that read or write on, until `other` has run to its end. */
    interruptAt: <T>(step: number, other: () => Promise<T>) => {
      const state: { calls: number; outcome?: Promise<T> } = { calls: 0 };
      const hook: Hook = async ({ directory }) => {
        if (directory === volumes[0] && ++state.calls === step) state.outcome = other();
        await state.outcome;
      };
      return { hook, state };
    },
  };
}

describe.concurrent.for([
  { driver: 'fcntl', count: 1 },
  { driver: 'lease', count: 1 },
  { driver: 'lease', count: 3 },
] as const)('$driver on $count', ({ driver, count }) => {
  /** Returns its token. */
  async function useUp(hold: Hold | undefined, lastToken: number): Promise<number> {
    expect(hold?.token).toBeGreaterThan(lastToken);
    expect(await hold!.renew(true)).toEqual({ kind: 'renewed' });
    await giveUp(hold!);
    return hold!.token;
  }

  test('a clean-up at any step of an acquire costs neither the grant nor the token', async (context) => {
    const { acquire, clean, interruptAt } = await sceneOf(context, driver, count);
    let [token, removals] = [await useUp(await acquire(), 0), 0];
    for (let step = 1; ; step++) {
      const { hook, state } = interruptAt(step, clean);
      const hold = await acquire(hook);
      const cleaned = await state.outcome;
      state.calls = Infinity;
      // It may have read that the clean-up holds the lock, which is an answer.
      token = await useUp(hold ?? (await acquire()), token);
      if (!cleaned) break;
      expect(cleaned.kept.filter(({ failed }) => failed)).toEqual([]);
      removals += cleaned.removed.length;
    }
    context.expect(removals).toBeGreaterThan(1);
  });

  test('an acquire at any step of a clean-up keeps its lock, or is refused', async (context) => {
    const { acquire, clean, interruptAt } = await sceneOf(context, driver, count);
    let token = await useUp(await acquire(), 0);
    const outcomes = new Set<boolean>();
    for (let step = 1; ; step++) {
      const { hook, state } = interruptAt(step, acquire);
      const { kept } = await clean(hook);
      if (!state.outcome) break;
      const hold = await state.outcome;
      outcomes.add(hold !== undefined);
      expect(kept.filter(({ failed }) => failed)).toEqual([]);
      token = await useUp(hold ?? (await acquire()), token);
    }
    context.expect(outcomes.size).toBe(2);
  });
});
