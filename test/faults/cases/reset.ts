import { expect, test } from 'vitest';
import { until } from '../lab/shell.ts';
import type { Role, Scene } from '../scene.ts';

const resetting = (device: string): Role => ({
  environment: `DISKLOCK_CUT_OFF=Never DISKLOCK_RESET_NODE=true DISKLOCK_WATCHDOG_DEVICE=${device}`,
  megabytes: 1,
});

async function expectResetBeforeTakeover(
  scene: Scene,
  role: Role,
  sign: RegExp,
  afterTheCut?: () => Promise<void>,
): Promise<void> {
  const { lab } = scene;
  const holder = await scene.holder(role);
  const standby = await scene.standby(role);
  await lab.partition(lab.a);
  await afterTheCut?.();
  await holder.dirty();
  await until('the host has reset', () => sign.test(lab.a.console()), 30_000);
  expect(standby.hasStarted).toBe(false);
  await lab.a.powerOff();
  await scene.expectCleanTakeover(holder, standby);
}

/** For guests only. */
export function resetCase(current: () => Scene): void {
  test('with resetNode, a host that cannot prove quiet resets before its successor starts', () =>
    expectResetBeforeTakeover(current(), resetting('/dev/absent'), /reboot: Restarting system/));
}

/** For guests only. */
export function watchdogDeviceCase(current: () => Scene): void {
  test('the watchdog device resets the host when keeper and watchdog cannot', async () => {
    const scene = current();
    const { a } = scene.lab;
    await a.run('modprobe softdog nowayout=0');
    const role = resetting('/dev/watchdog1');

    // First, a holder that ends in good order: the device can be opened again, and was stopped.
    const first = scene.start('first', a, { ...role, directory: `${scene.directory}/first` });
    await first.ready();
    await expect(a.run('printf V >/dev/watchdog1')).rejects.toThrow(/busy/);
    await first.stop();
    await until('the device is free', () => a.run('printf V >/dev/watchdog1; echo free'));
    expect(a.console()).not.toContain('did not stop');

    await expectResetBeforeTakeover(scene, role, /softdog: Initiating/, () =>
      scene.signal(a, 'STOP', 'keeper', 'watchdog'),
    );
  });
}
