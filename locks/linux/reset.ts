import { closeSync, constants, openSync, readFileSync, readlinkSync, writeSync } from 'node:fs';
import { bind } from './libc.ts';

const ioctl = bind('ioctl', 'int ioctl(int, unsigned long, void *)');
const reboot = bind('reboot', 'int reboot(int)');

const WDIOC_SETOPTIONS = 0x80045704;
const WDIOC_SETTIMEOUT = 0xc0045706;
const WDIOS_DISABLECARD = 1;
const RB_AUTOBOOT = 0x01234567;
const CAP_SYS_BOOT = 22n;
const FIRST_PID_NAMESPACE = 'pid:[4026531836]';

/** An open watchdog device. It counts down from the moment it is opened. */
export interface WatchdogDevice {
  /** Starts the countdown anew, and gives the time that the driver made of it. */
  countDown(seconds: number): number;
  /** Stops it and closes it. Throws, and leaves it open, if its driver cannot stop (`nowayout`). */
  stop(): void;
}

export function openWatchdogDevice(path: string): WatchdogDevice {
  const fd = openSync(path, constants.O_WRONLY);
  const control = (request: number, value: number): number => {
    const argument = Buffer.from(Int32Array.of(value).buffer);
    ioctl.sync(fd, request, argument);
    return argument.readInt32LE();
  };
  return {
    countDown: (seconds) => control(WDIOC_SETTIMEOUT, seconds),
    stop() {
      control(WDIOC_SETOPTIONS, WDIOS_DISABLECARD);
      // The "magic close", without which the kernel warns of a crash.
      writeSync(fd, 'V');
      closeSync(fd);
    },
  };
}

export function whyCannotRestart(): string | undefined {
  if (readlinkSync('/proc/self/ns/pid') !== FIRST_PID_NAMESPACE) {
    return 'this host is a container, whose restart leaves the kernel and its pending writes';
  }
  const [, effective = '0'] =
    /^CapEff:\s+(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  const mayBoot = ((BigInt(`0x${effective}`) >> CAP_SYS_BOOT) & 1n) === 1n;
  return mayBoot ? undefined : 'that needs root with the capability SYS_BOOT';
}

/** Restarts the machine at once. Nothing is synced, which is the point. */
export function restart(): void {
  reboot.sync(RB_AUTOBOOT);
}
