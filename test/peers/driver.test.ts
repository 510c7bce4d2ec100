import { basename, dirname } from 'node:path';
import { describe, type TestContext, test } from 'vitest';
import type { Mode } from '../../locks/terms.ts';
import { leaseDriver } from '../../locks/drivers/lease/driver.ts';
import type { LeaseHold } from '../../locks/drivers/lease/hold.ts';
import { until } from '../cluster/exec.ts';
import { DiskLocker, giveUp } from '../support/disk-locker.ts';
import { inLockspace } from '../support/lockspace-locker.ts';
import { HELD_BY_ANOTHER, Image, SanlockHost, SHARED_BY_ANOTHER } from './support/sanlock.ts';

/* What no command reaches: the driver with its precautions off, and converting. */

async function sceneOf(context: TestContext, ioTimeoutSeconds: number, precautions = true) {
  const image = new Image(context);
  const peer = await SanlockHost.start(context, image, 1);
  await peer.format();
  await peer.join(ioTimeoutSeconds);
  const directory = dirname(image.path);
  const driver = inLockspace((it) => leaseDriver(it, { precautions }), {
    volumes: [[directory, basename(image.path)]],
    key: 'R1',
  });
  const acquire = async (mode: Mode) => {
    const locker = await DiskLocker.open(context, driver, { directory }, { mode });
    const granted = async () => {
      const attempt = await locker.attempt();
      return attempt.kind === 'granted' && (attempt.hold as LeaseHold);
    };
    return { hold: await until('we have the lease', granted), request: locker.request };
  };
  return { peer, acquire };
}

describe.concurrent('beside sanlock', () => {
  // sanlock judges a sharer by its last reading of the lockspace, in which a new host id is free.
  test('a sharer that has only just joined is not swept aside', async (context) => {
    const { peer, acquire } = await sceneOf(context, 5);
    const { hold } = await acquire('shared');
    context.expect(await peer.acquire()).toEqual(SHARED_BY_ANOTHER);
    context.expect(await hold.renew(true)).toEqual({ kind: 'renewed' });
  });

  test('control: one that does not wait to be seen is, and sanlock becomes a second owner', async (context) => {
    const { peer, acquire } = await sceneOf(context, 5, false);
    // Before its first reading, and if it reads just then, sanlock is right by luck.
    const swept = await until('sanlock takes the lease from a sharer', async () => {
      const { hold } = await acquire('shared');
      if ('pid' in (await peer.acquire())) return hold;
      await giveUp(hold);
      return undefined;
    });
    context.expect(await swept.renew(true)).toMatchObject({ why: { reason: 'RecordOverwritten' } });
  });

  test('each side sees the other convert', async (context) => {
    const { expect } = context;
    const { peer, acquire } = await sceneOf(context, 2);
    const { hold, request } = await acquire('exclusive');
    const convert = (mode: Mode) => hold.convert({ ...request, mode });
    await expect.poll(() => convert('shared')).toBeUndefined();
    expect(await peer.acquire()).toEqual(SHARED_BY_ANOTHER);
    const pid = await peer.hold(':SH');
    const convertPeer = async (suffix: string) =>
      (
        await peer.host.attempt(
          'sanlock client convert -r "$1" -p "$2"',
          peer.image.resource + suffix,
          pid,
        )
      ).stdout;
    expect(await convert('exclusive')).toMatchObject({ reason: 'HeldElsewhere' });
    expect(await convertPeer('')).toContain('convert done -11');
    await peer.release(pid);
    expect(await convert('exclusive')).toBeUndefined();
    expect(await peer.acquire(':SH')).toEqual(HELD_BY_ANOTHER);
    await giveUp(hold);

    const owner = await peer.hold();
    await peer.sanlock('client', 'convert', '-r', `${peer.image.resource}:SH`, '-p', owner);
    expect((await acquire('shared')).hold.token).toBe(3);
  });

  test('each side acquires at the version, and reads the value, that the other left', async (context) => {
    const { expect } = context;
    const { peer, acquire } = await sceneOf(context, 2);
    const { hold } = await acquire('exclusive');
    await hold.writeValue(Buffer.from('ours'));
    await giveUp(hold);
    expect(await peer.acquire(`:${hold.version + 1}`)).toEqual({ error: -240 });
    await peer.release(await peer.hold(`:${hold.version}`));
    const swap = `import sanlock, sys
lease, fd = (b"LS", b"R1", [(sys.argv[1], 1 << 20)]), sanlock.register()
sanlock.acquire(*lease, slkfd=fd, lvb=True)
print(sanlock.get_lvb(*lease, 4))
sanlock.set_lvb(*lease, b"theirs")
sanlock.release(*lease, slkfd=fd)`;
    expect(await peer.python(context, swap, peer.image.path)).toBe("b'ours'\n");
    const next = (await acquire('exclusive')).hold;
    expect(next.version).toBe(hold.version + 3);
    expect(Buffer.from(await next.readValue()).toString('utf8', 0, 6)).toBe('theirs');
  });
});
