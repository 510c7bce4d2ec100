// From the death of a holder's host to the grant on another, which was waiting.
import { setTimeout as sleep } from 'node:timers/promises';
import type { DriverName } from '../../../locks/terms.ts';
import {
  afterMs,
  FAILOVER_AFTER_DEFAULT_MS,
  FAILOVER_AFTER_MIN_MS,
} from '../../../locks/timing.ts';
import type { Bench, Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { LeaseFile, SanlockPeer } from '../peers/sanlock.ts';
import { type Row, ratioRow, spreadOf } from '../rows.ts';
import { nowMs, range } from '../sampling.ts';

const DRIVERS: readonly DriverName[] = ['fcntl', 'lease'];
const LOCKS_PER_DRIVER = 5;
const SANLOCK_IO_TIMEOUT_DEFAULT_SECONDS = 10;

async function failOver(bench: Bench, failoverAfterMs: number): Promise<number[]> {
  const [doomed, heir] = [await KeeperHost.start(bench), await KeeperHost.start(bench)];
  const waiters: string[] = [];
  for (const driver of range(LOCKS_PER_DRIVER).flatMap(() => DRIVERS)) {
    const lock = lockOn(bench.directory(), { driver, failoverAfterMs });
    await doomed.owner([lock]);
    waiters.push(await heir.owner([lock], 'waiting'));
    // So that the death meets each lock at another point between two renewals.
    await sleep(afterMs('renew', failoverAfterMs) / (LOCKS_PER_DRIVER * DRIVERS.length));
  }
  const grants = Promise.all(waiters.map((id) => heir.reaches(id, 'held').then(nowMs)));
  const diedAtMs = nowMs();
  const [grantedAtMs] = await Promise.all([grants, doomed.powerOff()]);
  return grantedAtMs.map((atMs) => atMs - diedAtMs);
}

/** Gives how to run it, once both hosts have joined. */
async function prepareSanlock(bench: Bench): Promise<() => Promise<number>> {
  const terms = { count: 2, ioTimeoutSeconds: SANLOCK_IO_TIMEOUT_DEFAULT_SECONDS };
  const [doomed, heir] = await SanlockPeer.start(bench, new LeaseFile(bench), terms);
  if (!doomed || !heir) throw new Error('sanlock did not start.');
  await doomed.call('acquire');
  return async () => {
    const diedAtMs = nowMs();
    await doomed.host.powerOff();
    return (await heir.call('wait')).endedAtMs - diedAtMs;
  };
}

export const failover: Figure = {
  name: 'failover',
  group: 'host',
  async measure(bench) {
    const timeMs = bench.pick({ short: FAILOVER_AFTER_MIN_MS, normal: FAILOVER_AFTER_DEFAULT_MS });
    // No setting lets sanlock take over in under 68 s, which a short run does not have.
    const sanlock = bench.run.length === 'short' ? undefined : await prepareSanlock(bench);
    const [samples, theirs] = await Promise.all([failOver(bench, timeMs), sanlock?.()]);
    const ours = spreadOf('both drivers', samples);
    const limit = { value: ours.p99 / 1000, target: timeMs / 1000 + 3, unit: 's' };
    const rows: Row[] = [{ name: 'failover-worst', ...limit, ours }];
    if (theirs === undefined) return rows;
    return [ratioRow('failover', 0.25, ours, spreadOf('sanlock', [theirs])), ...rows];
  },
};
