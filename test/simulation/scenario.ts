import { classify, type Storage } from '../../locks/storage/classify.ts';
import type { Mode, OnLoss, Takeover } from '../../locks/terms.ts';
import type { Fencing } from '../../locks/watchdog/protocol.ts';
import type { Random } from './world/random.ts';

export type Wish = Readonly<{
  lock: string;
  mode: Mode;
  failoverAfterMs: number;
  takeover: Takeover;
  onLoss: OnLoss;
}>;

/** Has one pod at a time, as a controller would. */
export type Workload = Readonly<{ host: number; wishes: readonly Wish[] }>;

export type LockPlan = Readonly<{
  name: string;
  type: keyof typeof MOUNTS;
  /** The file that is guarded in place of the directory. */
  path: string | undefined;
  keepsAttributes: boolean;
}>;

/** What a seed sets up before anything runs. */
export type Scenario = Readonly<{
  /** `gentle` has only the faults that must stop nothing. */
  climate: 'gentle' | 'rough';
  hosts: readonly Fencing[];
  locks: readonly LockPlan[];
  workloads: readonly Workload[];
  shortestMs: number;
  longestMs: number;
  faultsEndAtMs: number;
}>;

const MOUNTS = {
  nfs4: { type: 'nfs4', options: ['vers=4.2'] },
  nfs3: { type: 'nfs', options: ['vers=3'] },
  gluster: { type: 'fuse.glusterfs', options: [] },
  smb: { type: 'cifs', options: [] },
};

export function storageOf({ name, type }: LockPlan): Storage {
  return classify({
    ...MOUNTS[type],
    id: 1,
    device: name,
    root: '/',
    mountPoint: `/${name}`,
    source: name,
  });
}

export function planScenario(random: Random): Scenario {
  const some = <T>(counts: number[], make: (index: number) => T): T[] =>
    Array.from({ length: random.pick(counts) }, (_, index) => make(index));
  const hosts = some([2, 2, 3], () => ({
    cutOff: random.pick(['Alone', 'Alone', 'Always', 'Always', 'Never']),
    resetNode: random.chance(0.2),
    watchdogDevice: '/dev/watchdog',
  }));
  const locks = some([1, 1, 2], (index) => ({
    name: index === 0 ? 'a' : 'b',
    type: random.pick(['nfs4', 'nfs4', 'nfs4', 'nfs3', 'gluster', 'gluster', 'smb']),
    path: random.chance(0.2) ? 'disk.img' : undefined,
    keepsAttributes: random.chance(0.7),
  }));
  // Each run draws from a few values only, so that rare mixtures get whole runs to themselves.
  const times = random.pick([[3_000], [3_000], [6_000], [3_000, 4_000], [3_000, 8_000]]);
  const modes = random.pick<Mode[]>([['exclusive'], ['exclusive', 'shared']]);
  const policies = random.pick<Takeover[]>([
    ['Safe'],
    ['Safe'],
    ['Always'],
    ['Safe', 'Always', 'Manual'],
  ]);
  const losses = random.pick<OnLoss[]>([['Kill'], ['Kill'], ['Kill', 'Pause'], ['Pause']]);
  const workloads = some([2, 3, 3, 4], (index) => {
    const wanted = random.chance(0.5) ? locks : [random.pick(locks)];
    const wishes = wanted.map(({ name }) => ({
      lock: name,
      mode: random.pick(modes),
      failoverAfterMs: random.pick(times),
      takeover: random.pick(policies),
      onLoss: random.pick(losses),
    }));
    return { host: index % hosts.length, wishes };
  });
  const [shortestMs, longestMs] = [Math.min(...times), Math.max(...times)];
  const climate = random.chance(0.2) ? 'gentle' : 'rough';
  const faultsEndAtMs = random.between(2, 5) * longestMs;
  return { climate, hosts, locks, workloads, shortestMs, longestMs, faultsEndAtMs };
}
