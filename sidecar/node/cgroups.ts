import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { EnclosureSpec } from '../../locks/enclosure.ts';
import {
  type CgroupMount,
  cgroupDirectory,
  cgroupMounts,
  cgroupPaths,
  type Hierarchy,
} from '../../locks/linux/cgroup.ts';
import { HIERARCHIES } from '../../locks/linux/enclosure.ts';
import { hasCode } from '../../locks/system-error.ts';

const DAEMONS_CGROUP = 'disklock';
const POD_CGROUP = /(?:^|-)pod([\da-f][\da-f_-]{31,35})(?:\.slice)?$/;
const QOS_CGROUP = /(?:^|-)(?:burstable|besteffort)(?:\.slice)?$/;

/** The pod that a cgroup of this name belongs to, in the cgroupfs or the systemd spelling. */
function podUidOf(cgroupName: string): string | undefined {
  return POD_CGROUP.exec(cgroupName)?.[1]?.replaceAll('_', '-');
}

/** From a container's cgroup: its pod, and the cgroup under which the kubelet keeps all pods. */
function splitAtPod(path: string): { podsRoot: string; uid: string } | undefined {
  const names = path.split('/');
  // A node that is itself in a pod has that pod's name further up.
  const index = names.findLastIndex((name) => podUidOf(name) !== undefined);
  const uid = podUidOf(names[index] ?? '');
  if (uid === undefined) return undefined;
  const above = names.slice(0, QOS_CGROUP.test(names[index - 1] ?? '') ? index - 1 : index);
  return { podsRoot: above.join('/') || '/', uid };
}

/** A cgroup may be removed at any moment. */
export function childCgroups(directory: string): string[] {
  try {
    const entries = readdirSync(directory, { withFileTypes: true });
    return entries.filter((it) => it.isDirectory()).map(({ name }) => name);
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return [];
    throw error;
  }
}

function findPodBeneath(directory: string, uid: string): string | undefined {
  const names = childCgroups(directory);
  const own = names.find((name) => podUidOf(name) === uid);
  if (own !== undefined) return `${directory}/${own}`;
  return names
    .filter((name) => QOS_CGROUP.test(name))
    .map((name) => findPodBeneath(`${directory}/${name}`, uid))
    .find(Boolean);
}

export type CgroupView = Readonly<{
  nodeRoot: string;
  /** The text of the node's mountinfo. */
  mountTable: string;
  /** The text of the sidecar's /proc/self/cgroup. It is a pod too, which shows where pods are. */
  ownCgroups: string;
}>;

/** The node's cgroups. Paths mean the same to the node only from inside its cgroup namespace. */
export class NodeCgroups {
  /** Undefined if the kubelet makes no cgroup for a pod. */
  readonly ownPodUid: string | undefined;
  readonly #nodeRoot: string;
  readonly #mounts: ReadonlyMap<Hierarchy, CgroupMount>;
  readonly #own: ReadonlyMap<Hierarchy, string>;
  /** The hierarchy in which the kubelet itself makes and removes a pod's cgroup. */
  readonly #main: Hierarchy;

  constructor({ nodeRoot, mountTable, ownCgroups }: CgroupView) {
    this.#nodeRoot = nodeRoot;
    this.#mounts = cgroupMounts(mountTable);
    this.#own = cgroupPaths(ownCgroups);
    this.#main = this.#own.has('pids') ? 'pids' : 'unified';
    this.ownPodUid = splitAtPod(this.#own.get(this.#main) ?? '')?.uid;
  }

  /** The directory of a pod's cgroup, if it has one now. */
  findPod(uid: string, hierarchy: Hierarchy = this.#main): string | undefined {
    const directory = this.#podsRoot(hierarchy);
    return directory === undefined ? undefined : findPodBeneath(directory, uid);
  }

  enclosureOf(uid: string): EnclosureSpec | undefined {
    if (this.findPod(uid) === undefined) return undefined;
    const spec: EnclosureSpec = { kind: 'cgroup' };
    for (const hierarchy of HIERARCHIES) spec[hierarchy] = this.findPod(uid, hierarchy);
    return spec;
  }

  /** For a pod that the kubelet has yet to see. `staged` is as in VolumeFacts. */
  awaitedEnclosureOf(uid: string, staged: string[]): EnclosureSpec | undefined {
    if (this.#podsRoot(this.#main) === undefined) return undefined;
    const beneath = Object.fromEntries(HIERARCHIES.map((it) => [it, this.#podsRoot(it)]));
    return { kind: 'awaited', id: uid, beneath, mountsOf: 1, staged, sharers: '/pods/' };
  }

  /** The directory of a process's cgroup. Throws if the process has ended. */
  findProcess(pid: number): string | undefined {
    const path = cgroupPaths(readFileSync(`/proc/${pid}/cgroup`, 'utf8')).get(this.#main);
    return this.#directoryOf(this.#main, path);
  }

  /** Moves a daemon out of our pod in every hierarchy, since a runtime may kill by any of them. */
  place(pid: number): void {
    const mountPoints = this.#own.keys().flatMap((it) => {
      const mount = this.#mounts.get(it);
      return mount ? [mount.mountPoint] : [];
    });
    for (const mountPoint of new Set(mountPoints)) {
      const directory = `${this.#nodeRoot}${mountPoint}/${DAEMONS_CGROUP}`;
      mkdirSync(directory, { recursive: true });
      inheritCpuset(directory);
      putFirst(directory);
      writeFileSync(`${directory}/cgroup.procs`, String(pid), { flag: 'r+' });
    }
  }

  #podsRoot(hierarchy: Hierarchy): string | undefined {
    return this.#directoryOf(hierarchy, splitAtPod(this.#own.get(hierarchy) ?? '')?.podsRoot);
  }

  #directoryOf(hierarchy: Hierarchy, path: string | undefined): string | undefined {
    const mount = this.#mounts.get(hierarchy);
    const directory = mount && path !== undefined ? cgroupDirectory(mount, path) : undefined;
    return directory === undefined ? undefined : `${this.#nodeRoot}${directory}`;
  }
}

/** A new v1 cpuset has no processors and no memory, and takes no process until it has both. */
function inheritCpuset(directory: string): void {
  if (!existsSync(`${directory}/cpuset.effective_cpus`)) return;
  for (const file of ['cpuset.cpus', 'cpuset.mems']) {
    writeFileSync(`${directory}/${file}`, readFileSync(`${dirname(directory)}/${file}`));
  }
}

/** The daemons use little processor time, but a busy node must not keep them from a deadline. */
function putFirst(directory: string): void {
  for (const [file, most] of Object.entries({ 'cpu.weight': '10000', 'cpu.shares': '262144' })) {
    if (existsSync(`${directory}/${file}`)) writeFileSync(`${directory}/${file}`, most);
  }
}
