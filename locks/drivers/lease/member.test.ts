import { expect, type TestContext, test } from 'vitest';
import { type DiskCall, locationAt, openWith } from '../../../test/support/lockspace-locker.ts';
import { scratchDirectory } from '../../../test/support/scratch.ts';
import { lockspaceOf } from '../../keeper/indirect.ts';
import { lockspaceSpecSchema } from '../../keeper/protocol.ts';
import { linuxRuntime } from '../../linux/runtime.ts';
import { lockspaceDisks } from './disks.ts';
import { Member } from './member.ts';
import { readHost } from './view.ts';

const RENEW_MS = 2_000;
const TARGET = 8;
const order = (event: bigint, replace = false) => ({
  hostIds: [TARGET],
  event: { generation: 1n, event, data: 0n },
  replace,
});

/** A member on real files. Its clock moves only when the test moves it. */
async function sender(context: TestContext) {
  const state: { nowMs: number; stall?: DiskCall['kind'] | undefined } = { nowMs: 1_000 };
  const real = linuxRuntime();
  const untilRung = (_ms: number, signal?: AbortSignal) => real.sleep(3_600_000, signal);
  const runtime = { ...real, nowMs: () => state.nowMs, sleep: untilRung };
  const open = openWith(({ kind }) => {
    if (kind !== state.stall) return;
    state.stall = undefined;
    state.nowMs += 10_000;
  });
  const volumes = [locationAt(scratchDirectory(context))];
  const spec = lockspaceSpecSchema.parse({ key: 'unused', volumes });
  const disks = lockspaceDisks(runtime, lockspaceOf(spec, open), { intent: 'create' });
  const member = await Member.join(runtime, disks, {
    node: 'sender',
    failoverAfterMs: 10 * RENEW_MS,
    watchdogFireMs: spec.watchdogFireMs,
    hostIds: { first: 7, last: 7 },
  });
  const running = member.run();
  context.onTestFinished(async () => {
    member.leave();
    await running.finally(() => disks.close());
  });
  await member.notify([]);

  /** For how long from now the target could read that event. */
  async function readableForMs(number: bigint): Promise<number> {
    for (let ms = 0; ; ms += RENEW_MS) {
      const { notified, event } = await readHost(disks, 7);
      if (!notified.includes(TARGET) || event.event !== number) return ms;
      state.nowMs += RENEW_MS;
      await member.notify([]);
    }
  }
  return { member, state, readableForMs };
}

test.for([
  { stall: undefined, ms: 8_000 },
  { stall: 'read', ms: 6_000 },
  { stall: 'write', ms: 6_000 },
] as const)('after a stall of $stall, an event can be read for $ms ms', async (want, context) => {
  const { member, state, readableForMs } = await sender(context);
  state.stall = want.stall;
  await member.send(order(1n));
  expect(await readableForMs(1n)).toBe(want.ms);
});

test('another event waits for the first to end, unless it replaces it', async (context) => {
  const { member, readableForMs } = await sender(context);
  await member.send(order(1n));
  expect(() => member.send(order(2n))).toThrow('Event 1 is still being sent');
  await member.send(order(2n, true));
  expect(await readableForMs(2n)).toBe(8_000);
  await member.send(order(3n));
  expect(await readableForMs(3n)).toBe(8_000);
});
