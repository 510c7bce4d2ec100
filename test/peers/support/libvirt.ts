import { until } from '../../cluster/exec.ts';
import type { PeerHost } from './peer-host.ts';

export const LIBVIRT_TOOLS = [
  '/usr/sbin/libvirtd',
  '/usr/bin/virsh',
  '/usr/bin/qemu-system-x86_64',
];

/** Debian's libvirtd wants its user to exist, even if guests run as root. */
const PREPARE = `mkdir /var/log/libvirt /var/lib/libvirt /var/cache/libvirt
  { cat /etc/passwd; echo libvirt-qemu:x:64055:64055::/:/bin/false; } >/run/passwd
  { cat /etc/group; echo libvirt-qemu:x:64055:; echo kvm:x:64056:; } >/run/group
  mount --bind /run/passwd /etc/passwd
  mount --bind /run/group /etc/group`;

export const QEMU_CONF = `user = "root"
group = "root"
security_driver = "none"
dynamic_ownership = 0
remember_owner = 0
namespaces = [ ]
cgroup_controllers = [ ]
stdio_handler = "file"
max_core = 0`;

export const guestXml = (disk: string, option: string): string => `<domain type="qemu">
  <name>guest</name>
  <memory unit="MiB">32</memory>
  <os><type arch="x86_64" machine="pc">hvm</type></os>
  <devices>
    <controller type="usb" model="none"/>
    <memballoon model="none"/>
    <disk type="file" device="disk">
      <driver name="qemu" type="raw"/><source file="${disk}"/><target dev="vda" bus="virtio"/>${option}
    </disk>
  </devices>
</domain>`;

/** `files` go into /etc/libvirt. Resolves once `uri` answers. */
export async function startLibvirt(
  host: PeerHost,
  uri: string,
  files: Readonly<Record<string, string>>,
): Promise<void> {
  for (const [name, text] of Object.entries(files)) {
    await host.run('printf "%s\\n" "$2" >"/etc/libvirt/$1"', name, text);
  }
  await host.run(PREPARE);
  await host.run('{ virtlockd -d; setsid -f libvirtd; } >/run/libvirt.log 2>&1');
  const answers = 'virsh -c "$1" list || ! cat /run/libvirt.log >&2';
  await until('libvirt answers', () => host.run(answers, uri));
}
