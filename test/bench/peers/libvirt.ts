import { join } from 'node:path';
import { randomUUID } from 'node:crypto';
import { guestXml, LIBVIRT_TOOLS, QEMU_CONF, startLibvirt } from '../../peers/support/libvirt.ts';
import { PeerHost } from '../../peers/support/peer-host.ts';
import type { Bench } from '../bench.ts';

type Hypervisor = Readonly<{ host: PeerHost; uri: string }>;

async function startHypervisor(bench: Bench): Promise<Hypervisor> {
  const sockets = bench.memoryDirectory();
  const host = await PeerHost.start(bench.context, LIBVIRT_TOOLS);
  const uri = `qemu+unix:///system?socket=${sockets}/libvirt-sock`;
  await startLibvirt(host, uri, {
    'qemu.conf': `${QEMU_CONF}\nlock_manager = "lockd"`,
    'qemu-lockd.conf': 'auto_disk_leases = 1',
    'libvirtd.conf': `auth_unix_rw = "none"\nunix_sock_dir = "${sockets}"\nhost_uuid = "${randomUUID()}"`,
  });
  return { host, uri };
}

/** Runs a guest on `disk`, under virtlockd. Each call of the result migrates it to the other host. */
export async function startMigratingGuest(
  bench: Bench,
  disk: string,
): Promise<() => Promise<void>> {
  let [from, to] = [await startHypervisor(bench), await startHypervisor(bench)];
  const create = 'printf %s "$2" >/run/guest.xml; virsh -c "$1" create /run/guest.xml';
  await from.host.run(create, from.uri, guestXml(disk, ''));
  const stream = `unix://${join(bench.memoryDirectory(), 'migration')}`;
  return async () => {
    const migrate = 'virsh -c "$1" migrate --live --unsafe guest "$2" --migrateuri "$3"';
    await from.host.run(migrate, from.uri, to.uri, stream);
    [from, to] = [to, from];
  };
}
