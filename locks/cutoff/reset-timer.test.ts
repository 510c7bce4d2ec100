import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { ResetTimer } from './reset-timer.ts';

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

function setUp({ hasDevice = true, canStop = true } = {}) {
  const node = { firesAtMs: undefined, restartedAtMs: undefined, hasFiredEarly: false, logs: [] };
  const device = {
    countDown(seconds) {
      node.hasFiredEarly ||= Date.now() > node.firesAtMs + 100;
      node.firesAtMs = Date.now() + seconds * 1000;
      return seconds;
    },
    stop() {
      if (!canStop) throw new Error('EBUSY');
      node.firesAtMs = undefined;
    },
  };
  const hardware = {
    openDevice: () => (hasDevice ? device : undefined),
    restart: () => {
      node.restartedAtMs ??= Date.now();
    },
  };
  const clock = {
    nowMs: () => Date.now(),
    log: (message) => node.logs.push(message),
    sleep: (ms, signal) =>
      new Promise((resolve) => {
        setTimeout(resolve, ms);
        signal.addEventListener('abort', resolve);
      }),
  };
  return { node, timer: new ResetTimer(hardware, clock) };
}

test.each([1_000, 1_150, 2_700, 9_000, 27_050, 65_000, 200_300])(
  'with %i ms to go, the device is never late and the node lives until then',
  async (withinMs) => {
    const { node, timer } = setUp();
    timer.arm(withinMs);
    while (Date.now() < withinMs - 50) {
      expect(node.firesAtMs).toBeLessThanOrEqual(withinMs);
      await vi.advanceTimersByTimeAsync(50);
    }
    expect(node.restartedAtMs).toBeUndefined();
    expect(node.firesAtMs).toBeGreaterThanOrEqual(withinMs - 200);
    expect(node.hasFiredEarly).toBe(false);
    await vi.advanceTimersByTimeAsync(50);
    expect(node.restartedAtMs).toBe(withinMs);
  },
);

test('arming again moves the deadline, also with no device', async () => {
  const { node, timer } = setUp({ hasDevice: false });
  timer.arm(3_000);
  await vi.advanceTimersByTimeAsync(2_000);
  timer.arm(3_000);
  await vi.advanceTimersByTimeAsync(10_000);
  expect(node.restartedAtMs).toBe(5_000);
});

test('disarming stops both the timer and the device', async () => {
  const { node, timer } = setUp();
  timer.arm(3_000);
  timer.disarm();
  await vi.advanceTimersByTimeAsync(10_000);
  expect(node).toMatchObject({ firesAtMs: undefined, restartedAtMs: undefined });
});

test('disarming stops a device that an earlier process left counting', () => {
  const { node, timer } = setUp();
  node.firesAtMs = 5_000;
  timer.disarm();
  expect(node.firesAtMs).toBeUndefined();
});

test('a device that cannot be stopped is fed instead', async () => {
  const { node, timer } = setUp({ canStop: false });
  timer.arm(3_000);
  timer.disarm();
  await vi.advanceTimersByTimeAsync(600_000);
  expect(node).toMatchObject({ hasFiredEarly: false, restartedAtMs: undefined });
  expect(node.firesAtMs).toBeGreaterThan(Date.now());
  expect(node.logs).toEqual([expect.stringContaining('cannot be stopped')]);
});
