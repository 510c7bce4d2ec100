import { existsSync, readFileSync, statSync } from 'node:fs';
import {
  openWatchdogDevice,
  restart,
  type WatchdogDevice,
  whyCannotRestart,
} from '../linux/reset.ts';
import type { Runtime } from '../runtime.ts';
import { messageOf } from '../system-error.ts';
import type { NodeReset } from '../watchdog/ports.ts';
import { ResetTimer } from './reset-timer.ts';

/** /dev/watchdog, which has no entry of its own in sysfs. */
const LEGACY_DEVICE = (10 << 8) | 130;

/** Opening such a device would commit us to feeding it for ever, so it is asked beforehand. */
function cannotBeStopped(rdev: number): boolean {
  const folder =
    rdev === LEGACY_DEVICE
      ? '/sys/class/watchdog/watchdog0'
      : `/sys/dev/char/${(rdev >> 8) & 0xfff}:${rdev & 0xff}`;
  return existsSync(`${folder}/nowayout`) && readFileSync(`${folder}/nowayout`, 'utf8')[0] === '1';
}

function openDevice(path: string): WatchdogDevice {
  const stats = statSync(path);
  if (!stats.isCharacterDevice()) throw new Error(`${path} is not a device`);
  if (cannotBeStopped(stats.rdev)) throw new Error(`the driver of ${path} has nowayout set`);
  return openWatchdogDevice(path);
}

/** Throws if this host cannot be reset. With no usable device, a reset needs this process alive. */
export function openNodeReset(devicePath: string, runtime: Runtime): NodeReset {
  const obstacle = whyCannotRestart();
  if (obstacle !== undefined) throw new Error(obstacle);
  let lastCause: string | undefined;
  const openIfPossible = (): WatchdogDevice | undefined => {
    try {
      return openDevice(devicePath);
    } catch (error) {
      const cause = messageOf(error);
      if (cause !== lastCause) runtime.log('Going on without a watchdog device', { cause });
      lastCause = cause;
      return undefined;
    }
  };
  return new ResetTimer({ openDevice: openIfPossible, restart }, runtime);
}
