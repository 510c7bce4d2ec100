import { setImmediate as turn } from 'node:timers/promises';
import { pino } from 'pino';
import { expect, test } from 'vitest';
import { runInTest } from '../test/support/loopback-api.ts';
import { WorkQueue } from './work-queue.ts';

const log = pino({ enabled: false });

/** Each reconcile lasts until the test finishes it. */
function manual(concurrency) {
  const started = [];
  const finish = [];
  const reconcile = (key) => {
    started.push(key);
    return new Promise((resolve) => finish.push(resolve));
  };
  const queue = new WorkQueue(reconcile, log, { concurrency });
  const stop = new AbortController();
  return { queue, started, finish, stop, running: queue.run(stop.signal) };
}

test('merges a key, never runs it twice at once, and runs it again if it changed meanwhile', async () => {
  const { queue, started, finish } = manual(4);
  for (const key of ['a', 'a', 'a']) queue.add(key);
  await turn();
  for (const key of ['a', 'a', 'b']) queue.add(key);
  await turn();
  expect(started).toEqual(['a', 'b']);
  finish[0]();
  await turn();
  finish[2]();
  await turn();
  expect(started).toEqual(['a', 'b', 'a']);
});

test('keeps to its concurrency, and on stopping finishes what runs and starts nothing', async () => {
  const { queue, started, finish, stop, running } = manual(2);
  for (const key of ['a', 'b', 'c']) queue.add(key);
  await turn();
  stop.abort();
  expect(await Promise.race([running, turn('still running')])).toBe('still running');
  for (const each of finish) each();
  await running;
  expect(started).toEqual(['a', 'b']);
});

test('retries a failing key without holding up the others', async () => {
  const runs = [];
  const reconcile = async (key) => {
    runs.push(key);
    if (key === 'bad' && runs.length < 4) throw new Error('not yet');
  };
  const queue = new WorkQueue(reconcile, log, { backoff: { firstMs: 1, maxMs: 5 } });
  queue.add('bad');
  queue.add('good');
  runInTest((signal) => queue.run(signal));
  await expect.poll(() => runs).toEqual(['bad', 'good', 'bad', 'bad']);
});
