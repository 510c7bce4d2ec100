import { setTimeout as sleep } from 'node:timers/promises';
import { afterMs } from '../../../locks/timing.ts';
import type { KeeperHost } from '../keeper-host.ts';
import { type Row, round } from '../rows.ts';
import { nowMs } from '../sampling.ts';
import { cpuMs, diskBytes } from '../usage.ts';

const LOOK_MS = 1_000;

export type Cost = Readonly<{ corePercent: number; diskKbPerSecond: number }>;

export async function costOver(seconds: number, pids: readonly number[]): Promise<Cost> {
  const before = { atMs: nowMs(), cpuMs: cpuMs(pids), bytes: diskBytes(pids) };
  await sleep(seconds * 1000);
  const tookMs = nowMs() - before.atMs;
  return {
    corePercent: (100 * (cpuMs(pids) - before.cpuMs)) / tookMs,
    diskKbPerSecond: (diskBytes(pids) - before.bytes) / tookMs,
  };
}

/**
 * Counts the locks whose last renewal that the watchdog knew of was ever two intervals old. That is
 * stricter than the product, which warns after three. A lock that is gone counts too.
 */
export async function lateRenewals(
  name: string,
  host: KeeperHost,
  { seconds, lockCount }: Readonly<{ seconds: number; lockCount: number }>,
): Promise<Row> {
  const late = new Set<string>();
  let [oldestMs, lost] = [0, 0];
  for (const untilMs = nowMs() + seconds * 1000; nowMs() < untilMs; await sleep(LOOK_MS)) {
    const askedAtMs = nowMs();
    const { locks } = await host.client.vitals();
    const answerMs = nowMs() - askedAtMs;
    lost = Math.max(lost, lockCount - locks.length);
    for (const { ownerId, name: lock, failoverAfterMs, fenceInMs } of locks) {
      // A keeper that is slow to answer may have caught up just before it did.
      const ageMs = Math.max(answerMs, afterMs('stop', failoverAfterMs) - fenceInMs);
      oldestMs = Math.max(oldestMs, ageMs);
      if (ageMs > 2 * afterMs('renew', failoverAfterMs)) late.add(`${ownerId} ${lock}`);
    }
  }
  const detail = `in ${seconds} s; the oldest renewal was ${round(oldestMs / 1000)} s old`;
  return { name, value: Math.max(late.size, lost), target: 0, unit: 'locks', detail };
}
