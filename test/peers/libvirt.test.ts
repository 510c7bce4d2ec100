import { createHash } from 'node:crypto';
import { existsSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'vitest';
import { cliHost, useBuiltCli } from '../support/cli-host.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { guestXml, LIBVIRT_TOOLS, QEMU_CONF, startLibvirt } from './support/libvirt.ts';
import { PeerHost } from './support/peer-host.ts';
import { SANLOCK, startSanlock } from './support/sanlock.ts';

const CLI = useBuiltCli();
const TRY = ['--timeout', '0', '--', 'true'];
const NEEDS = [
  ...LIBVIRT_TOOLS,
  '/usr/lib/x86_64-linux-gnu/libvirt/lock-driver/sanlock.so',
  SANLOCK,
];

const SETUPS = [
  { name: 'lockd, direct', manager: 'lockd', conf: () => 'auto_disk_leases = 1', flags: () => [] },
  {
    name: 'lockd, indirect',
    manager: 'lockd',
    conf: (locks: string) => `file_lockspace_dir = "${locks}"`,
    flags: (locks: string) => ['--lockspace', locks],
  },
  {
    name: 'sanlock',
    manager: 'sanlock',
    conf: (locks: string) =>
      `auto_disk_leases = 1\ndisk_lease_dir = "${locks}"\nhost_id = 1\nio_timeout = 3`,
    flags: (locks: string) => ['--lockspace', locks],
  },
];

test.concurrent.for(SETUPS)(
  'a guest and a holder exclude each other with $name',
  async (setup, context) => {
    const { expect } = context;
    const host = await PeerHost.start(context, NEEDS);
    const [ours, locks] = [cliHost(context, CLI), scratchDirectory(context)];
    const disk = join(ours.data, 'disk.raw');
    const lock = [...setup.flags(locks), disk];
    writeFileSync(disk, '');
    truncateSync(disk, 2 ** 24);
    const write = (path: string, text: string) => host.run('printf "%s\\n" "$2" >"$1"', path, text);
    if (setup.manager === 'sanlock') await startSanlock(host, 'hypervisor');
    await startLibvirt(host, 'qemu:///system', {
      'qemu.conf': `${QEMU_CONF}\nlock_manager = "${setup.manager}"`,
      [`qemu-${setup.manager}.conf`]: setup.conf(locks),
      'libvirtd.conf': 'auth_unix_rw = "none"',
    });
    const virsh = (...words: string[]) => host.attempt('virsh -c qemu:///system "$@"', ...words);
    const create = async (option = '') => (
      await write('/run/guest.xml', guestXml(disk, option)), virsh('create', '/run/guest.xml')
    );
    const busy = { code: 1, stderr: expect.stringContaining('resource busy') };

    expect(await create()).toMatchObject({ code: 0 });
    expect(await ours.disklock('run', '--shared', ...lock, ...TRY)).toMatchObject({ status: 75 });
    expect(await ours.show(...lock)).toMatchObject({ held: true });
    if (setup.name === 'lockd, indirect') {
      expect(existsSync(join(locks, createHash('sha256').update(disk).digest('hex')))).toBe(true);
    }

    // It waits on the very file that virtlockd deletes as it lets go.
    const waiter = ours.start(['run', ...lock, '--', 'sh', '-c', 'echo held; exec cat']);
    await expect.poll(() => waiter.output.stderr).toContain('waiting');
    await virsh('destroy', 'guest');
    await expect.poll(() => waiter.output).toMatchObject({ stdout: 'held\n' });
    expect(await create()).toMatchObject(busy);
    expect(await create('<shareable/>')).toMatchObject(busy);
    waiter.child.stdin.end();
    expect((await waiter.done).status).toBe(0);

    // So that libvirt now meets a lock's file that we made.
    if (lock.length > 1) {
      expect(await ours.json('cleanup', ...setup.flags(locks))).toMatchObject({ kept: [] });
    }
    await ours.hold('--shared', ...lock);
    expect(await create()).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/resource busy|Failed to acquire lock/),
    });
    expect(await create('<shareable/>')).toMatchObject({ code: 0 });
  },
);
