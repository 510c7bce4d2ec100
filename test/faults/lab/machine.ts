import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Sandbox, SYSTEM_PATH } from './sandbox.ts';
import { type Job, quote, type Run, startJob, until } from './shell.ts';

/** A computer on the lab's bridge. It sees this machine's files, with /run and /mnt of its own. */
export interface Machine {
  readonly name: string;
  readonly address: string;
  readonly kind: MachineSpec['kind'];
  readonly run: Run;
  start(script: string): Job;
  /** What it has printed on its console since it was last powered on. */
  console(): string;
  /** Stops it with no last word on the network. */
  powerOff(): Promise<void>;
  /** Starts it afresh. Does nothing while it is on. */
  powerOn(): Promise<void>;
  /** Halts all of it, as a hypervisor would, and lets it go on. */
  suspend(): Promise<void>;
  resume(): Promise<void>;
}

export type MachineSpec = Readonly<{
  name: string;
  address: string;
  /** `namespaces` share this kernel; a `guest` runs its own, as User-Mode Linux. */
  kind: 'namespaces' | 'guest';
  /** A file that a guest gets as /dev/ubdb. */
  disk?: string;
  /** Another guest has the same file. */
  sharesDisk?: boolean;
  /** Runs after every power-on. */
  setUp?: (run: Run) => Promise<unknown>;
}>;

const BOOT_TIMEOUT_MS = 60_000;
const RUN_TIMEOUT_MS = 120_000;

function initScript(sandbox: Sandbox, { name, address, kind }: MachineSpec): string {
  const link = kind === 'guest' ? 'vec0' : 'eth0';
  const ownKernel = `mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir -p /run/kernel/lib
ln -s /usr/lib/uml/modules /run/kernel/lib/modules
export MODPROBE_OPTIONS='-d /run/kernel'
printf '#!/bin/sh\\nexec /sbin/modprobe -d /run/kernel "$@"' >/run/kernel/modprobe
chmod +x /run/kernel/modprobe
echo /run/kernel/modprobe >/proc/sys/kernel/modprobe`;
  return `#!/bin/bash -e
export PATH=${SYSTEM_PATH}
mount -n -t tmpfs tmpfs /run
mount -n -t tmpfs tmpfs /mnt
${kind === 'guest' ? ownKernel : ''}
hostname ${name}
echo ${createHash('md5').update(name).digest('hex')} >/run/machine-id
if [ -e /etc/machine-id ]; then mount --bind /run/machine-id /etc/machine-id; fi
ip link set lo up
ip address add ${address}/24 dev ${link}
ip link set ${link} up
socat TCP-LISTEN:7000,fork,reuseaddr,nodelay,backlog=64 \\
  'EXEC:sh ${sandbox.directory}/shell-service,nofork,stderr' &
wait
`;
}

/** A guest's processes wake each other at every system call, which is far cheaper on one core. */
function coreFor(address: string): number {
  const list = /^Cpus_allowed_list:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'utf8'));
  const cores = (list?.[1] ?? '0').split(',').flatMap((range) => {
    const [first = 0, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
  return cores[Number(address.split('.')[3]) % cores.length] ?? 0;
}

/** The script that plugs a machine in, and the command that is the machine. */
function hardware(spec: MachineSpec, init: string): [string, string] {
  const { name, address, kind, disk, sharesDisk } = spec;
  const mac = `02:77:00:00:00:${address.split('.')[3]?.padStart(2, '0')}`;
  if (kind === 'namespaces') {
    return [
      `ip netns delete ${name} 2>/dev/null || true
      ip netns add ${name}
      ip link add to-${name} type veth peer name eth0 address ${mac} netns ${name}`,
      `nsenter --net=/run/netns/${name} unshare --mount --pid --uts --ipc --fork --mount-proc ${init}`,
    ];
  }
  // Without `gro`, a guest drops the large frames that its peers send.
  return [
    `ip tuntap add to-${name} mode tap`,
    `taskset -c ${coreFor(address)} env TMPDIR=/run \\
      linux.uml mem=1G uml_dir=/run rootfstype=hostfs rootflags=/ ro init=${init} \\
      con=null con0=null,fd:1 vec0:transport=tap,ifname=to-${name},mac=${mac},gro=1 \\
      ${disk === undefined ? '' : `ubdb${sharesDisk ? 'c' : ''}=${disk}`}`,
  ];
}

export async function startMachine(sandbox: Sandbox, spec: MachineSpec): Promise<Machine> {
  const { name, address } = spec;
  const file = (suffix: string): string => join(sandbox.directory, `${name}.${suffix}`);
  const cgroup = `/sys/fs/cgroup/${name}`;
  const jobs = new Set<Job>();
  let isOn = false;

  const start = (script: string): Job => {
    const job = startJob(file('sock'), script);
    jobs.add(job);
    return job;
  };
  const run: Run = async (script) => {
    const job = start(script);
    const timer = setTimeout(() => job.disconnect(), RUN_TIMEOUT_MS);
    await job.ended;
    clearTimeout(timer);
    job.disconnect();
    jobs.delete(job);
    if (job.status() === 0) return job.output();
    throw new Error(`On ${name}, this ended with ${job.status()}:\n${script}\n${job.output()}`);
  };

  const machine: Machine = {
    name,
    address,
    kind: spec.kind,
    start,
    run,
    console: () => readFileSync(file('console'), 'utf8'),
    async suspend() {
      await sandbox.run(`echo 1 >${cgroup}/cgroup.freeze`);
    },
    async resume() {
      await sandbox.run(`echo 0 >${cgroup}/cgroup.freeze`);
    },
    async powerOn() {
      if (isOn) return;
      isOn = true;
      const [plugIn, command] = hardware(spec, file('init'));
      const boot = `echo $$ >${cgroup}/cgroup.procs; exec ${command}`;
      await sandbox.run(`${plugIn}
        ip link set to-${name} master br0 up
        mkdir -p ${cgroup}
        setsid -f sh -ec ${quote(boot)} </dev/null >${file('console')} 2>&1`);
      await until(`${name} has booted`, () => run('echo up'), BOOT_TIMEOUT_MS).catch(
        (cause: unknown) => {
          throw new Error(`${name} did not boot. Its console:\n${machine.console()}`, { cause });
        },
      );
      await spec.setUp?.(run);
    },
    async powerOff() {
      if (!isOn) return;
      isOn = false;
      await sandbox.run(`ip link set to-${name} down; echo 1 >${cgroup}/cgroup.kill`);
      for (const job of jobs) job.disconnect();
      jobs.clear();
      await until(`${name} is off`, () =>
        sandbox.run(`grep 'populated 0' ${cgroup}/cgroup.events`),
      );
      await sandbox.run(
        `ip link delete to-${name}; find ${cgroup} -depth -type d -exec rmdir {} +`,
      );
    },
  };

  writeFileSync(file('init'), initScript(sandbox, spec), { mode: 0o755 });
  await sandbox.run(`setsid -f socat UNIX-LISTEN:${file('sock')},fork,backlog=64 \\
    TCP:${address}:7000,nodelay,connect-timeout=5 </dev/null >/dev/null 2>&1`);
  await machine.powerOn();
  return machine;
}
