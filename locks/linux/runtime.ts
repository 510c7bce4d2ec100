import { randomBytes } from 'node:crypto';
import type { Log, Runtime } from '../runtime.ts';
import { bind } from './libc.ts';

const clockGettime = bind('clock_gettime', 'int clock_gettime(int, void *)');
const CLOCK_BOOTTIME = 7;
const timespec = Buffer.alloc(16);

function nowMs(): number {
  clockGettime.sync(CLOCK_BOOTTIME, timespec);
  return Number(timespec.readBigInt64LE(0)) * 1e3 + Number(timespec.readBigInt64LE(8)) / 1e6;
}

function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.max(0, Math.ceil(ms)));
    signal?.addEventListener('abort', wake);
  });
}

export function linuxRuntime(log: Log = () => {}): Runtime {
  return {
    nowMs,
    sleep,
    wallTime: () => new Date().toISOString(),
    random: Math.random,
    uniqueId: () => randomBytes(12).toString('base64url'),
    log,
  };
}
