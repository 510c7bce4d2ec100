import { expect, test } from 'vitest';
import { linuxRuntime } from '../linux/runtime.ts';
import { Tenure } from './tenure.ts';

const FAILOVER_AFTER_MS = 100_000;

/** Its lock was last renewed at 0. Its processes are gone before the watchdog has said more. */
async function endAt(share, { onLoss = 'Kill', heard = 'late' }) {
  const resource = { name: 'data', failoverAfterMs: FAILOVER_AFTER_MS, onLoss };
  const done = async () => {};
  const grant = {
    resource,
    target: { volume: { descriptor: 3, storage: {}, flush: done, close: done } },
    hold: {
      provenAtMs: 0,
      files: [],
      renew: () => Promise.reject(new Error('The disk is gone.')),
      release: done,
      close: done,
    },
  };
  const runtime = linuxRuntime();
  const ports = {
    runtime: {
      nowMs: () => share * FAILOVER_AFTER_MS,
      sleep: (_, signal) => runtime.sleep(1, signal),
      log() {},
    },
    enclosure: () => ({ state: () => 'empty', seal() {}, kill() {}, remove() {} }),
    store: { save() {}, remove() {} },
  };
  const owner = { id: 'owner', identity: {}, endsWhen: 'empty', fencing: {} };
  const beginning = { locks: [{ resource }], grants: [grant], granted: true, ending: false };
  const tenure = new Tenure(ports, owner, beginning, () => {});
  tenure.line.hear({ stage: heard });
  await tenure.run();
  return tenure.fencedFor?.reason ?? 'its own end';
}

test.each([
  { share: 0.52, lock: {}, cause: 'its own end' },
  { share: 0.54, lock: {}, cause: 'StorageStalled' },
  { share: 0.54, lock: { onLoss: 'Pause' }, cause: 'StorageStalled' },
  { share: 0.54, lock: { onLoss: 'Pause', heard: 'paused' }, cause: 'its own end' },
])('an end at $share T with $lock is put down to $cause', async ({ share, lock, cause }) => {
  expect(await endAt(share, lock)).toBe(cause);
});
