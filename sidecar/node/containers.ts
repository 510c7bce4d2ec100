import { readFileSync } from 'node:fs';
import { parseMountTable } from '../../locks/storage/mount-table.ts';
import { hasCode } from '../../locks/system-error.ts';
import { childCgroups } from './cgroups.ts';

/** So that a pod that makes cgroups or processes without end cannot keep the sidecar busy. */
const CGROUPS_READ_MAX = 256;
const PROCESSES_READ_MAX = 8;

/** What tells a pod's containers apart. */
export type PodMarks = Readonly<{ uid: string; namesById: ReadonlyMap<string, string> }>;

/**
 * The kubelet mounts a container's termination log from pods/UID/containers/NAME/, so the kernel
 * names a container from its first instruction, long before the Pod's status does. The status
 * serves for a process that has hidden that mount with chroot.
 */
export function nameContainer(
  { uid, namesById }: PodMarks,
  process: Readonly<{ cgroup: string; mountTable: string }>,
): string | undefined {
  // CRI-O's monitor has a cgroup named after its container, and outlives it for a moment.
  if (process.cgroup.includes('/crio-conmon-')) return undefined;
  const reported = namesById.entries().find(([id]) => process.cgroup.includes(id));
  if (reported) return reported[1];
  const names = new Set(
    parseMountTable(process.mountTable).flatMap(
      ({ root }) => root.split(`/${uid}/containers/`)[1]?.split('/')[0] ?? [],
    ),
  );
  return names.size === 1 ? names.values().next().value : undefined;
}

/** Empty if the process or cgroup has gone. */
function readWhileThere(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV', 'ESRCH', 'EINVAL', 'ENOTSUP')) return '';
    throw error;
  }
}

export function containerOfProcess(pod: PodMarks, pid: number, cgroup: string): string | undefined {
  return nameContainer(pod, { cgroup, mountTable: readWhileThere(`/proc/${pid}/mountinfo`) });
}

/** With the pid, this names one process for good. Undefined once it has gone. */
export function startTimeOf(pid: number): string | undefined {
  const stat = readWhileThere(`/proc/${pid}/stat`);
  // The second field is the command's name, which may hold anything.
  return stat.slice(stat.lastIndexOf(')') + 2).split(' ')[19];
}

/** The first few processes of each of the pod's cgroups that has any. */
function* processesByCgroup(podCgroup: string): Generator<{ cgroup: string; pids: number[] }> {
  const cgroups = [podCgroup];
  for (const cgroup of cgroups.values().take(CGROUPS_READ_MAX)) {
    cgroups.push(...childCgroups(cgroup).map((name) => `${cgroup}/${name}`));
    const lines = readWhileThere(`${cgroup}/cgroup.procs`).split('\n', PROCESSES_READ_MAX);
    const pids = lines.filter(Boolean).map(Number);
    if (pids.length > 0) yield { cgroup, pids };
  }
}

/** One entry for each cgroup of the pod that has a process: its container, if that can be told. */
export function runningContainers(pod: PodMarks, podCgroup: string): (string | undefined)[] {
  return Array.from(processesByCgroup(podCgroup), ({ cgroup, pids }) =>
    pids.map((pid) => containerOfProcess(pod, pid, cgroup)).find(Boolean),
  );
}

export function processOfContainer(
  pod: PodMarks,
  podCgroup: string,
  name: string,
): number | undefined {
  return processesByCgroup(podCgroup)
    .flatMap(({ cgroup, pids }) =>
      pids.filter((it) => containerOfProcess(pod, it, cgroup) === name),
    )
    .find(Boolean);
}
