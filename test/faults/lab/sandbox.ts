import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { type Run, SHELL_SERVICE } from './shell.ts';

/** Private mount, network, pid and cgroup namespaces around one bridge with no way out. */
export interface Sandbox {
  /** Scratch space, at the same path inside and outside. */
  readonly directory: string;
  /** Its cgroup, as seen from outside. */
  readonly cgroup: string;
  readonly run: Run;
  /** Silently drops every IP packet between this address and the storage server. */
  partition(address: string): Promise<void>;
  heal(address: string): Promise<void>;
  close(): Promise<void>;
}

export const SERVER_ADDRESS = '10.77.0.1';
export const SYSTEM_PATH = '/usr/sbin:/usr/bin:/sbin:/bin';

/** Pid 1. It ends when the test process closes its input or dies, and takes everything along. */
const INIT = `mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /sys/fs/cgroup
mount -t cgroup2 cgroup2 /sys/fs/cgroup
ip link set lo up
ip link add br0 address 02:77:00:00:00:fe type bridge
ip address add 10.77.0.254/24 dev br0
ip link set br0 up
nft 'table bridge lab {
  set cut { type ipv4_addr; }
  chain partition {
    type filter hook forward priority 0
    ip saddr @cut ip daddr ${SERVER_ADDRESS} drop
    ip daddr @cut ip saddr ${SERVER_ADDRESS} drop
  }
}'
echo ready
read -r _ || true`;

/** Stays outside, so that it can tidy up even after the test process was killed. */
const SUPERVISOR = `directory=$1 cgroup=$2 init=$3
mkdir "$cgroup"
sh -ec 'echo $$ >"$1/cgroup.procs"
  exec unshare --mount --net --pid --uts --ipc --cgroup --fork --mount-proc bash --norc -ec "$2"' \\
  sh "$cgroup" "$init"
echo 1 >"$cgroup/cgroup.kill"
for _ in $(seq 100); do find "$cgroup" -depth -type d -exec rmdir {} + 2>/dev/null && break; sleep 0.1; done
rm -rf "$directory"`;

export function ownCgroup(): string | undefined {
  const mount = /^\S+ (\S+) cgroup2 /m.exec(readFileSync('/proc/self/mounts', 'utf8'))?.[1];
  const path = /^0::(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))?.[1];
  return mount === undefined || path === undefined ? undefined : join(mount, path);
}

function onlyChildOf(pid: number | undefined): number {
  return Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'));
}

export async function openSandbox(): Promise<Sandbox> {
  const parentCgroup = ownCgroup();
  if (parentCgroup === undefined) throw new Error('A lab needs cgroup v2 to be mounted.');
  const directory = mkdtempSync(join(tmpdir(), 'disklock-lab-'));
  const cgroup = join(parentCgroup, basename(directory));
  const env = { PATH: SYSTEM_PATH };
  writeFileSync(join(directory, 'shell-service'), SHELL_SERVICE);

  const supervisor = spawn('sh', ['-c', SUPERVISOR, 'sh', directory, cgroup, INIT], {
    env,
    detached: true,
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(supervisor, 'exit');
  const isReady = await Promise.race([
    once(supervisor.stdout, 'data').then(() => true),
    exited.then(() => false),
  ]);
  if (!isReady) throw new Error('Could not make the namespaces of a lab; the cause is above.');
  const init = onlyChildOf(onlyChildOf(supervisor.pid));

  const enter = 'echo $$ >"$1/cgroup.procs"; exec nsenter --all --target "$2" sh -ec "$3"';
  const run: Run = async (script) => {
    const args = ['-ec', enter, 'sh', cgroup, String(init), script];
    return (await promisify(execFile)('sh', args, { env })).stdout.trim();
  };
  return {
    directory,
    cgroup,
    run,
    async partition(address) {
      await run(`nft add element bridge lab cut '{ ${address} }'`);
    },
    async heal(address) {
      const element = `element bridge lab cut { ${address} }`;
      await run(`nft 'add ${element}; delete ${element}'`);
    },
    async close() {
      supervisor.stdin.end();
      await exited;
    },
  };
}
