import { posix } from 'node:path';
import { parseMountTable } from '../storage/mount-table.ts';

/** `unified` is cgroup v2. A v1 hierarchy goes by each of its controllers, or by `name=...`. */
export type Hierarchy = string;

export type CgroupMount = Readonly<{
  mountPoint: string;
  /** The cgroup that the mount point shows. */
  root: string;
}>;

/** Where each hierarchy is mounted, from the text of /proc/PID/mountinfo. */
export function cgroupMounts(mountTable: string): Map<Hierarchy, CgroupMount> {
  const mounts = new Map<Hierarchy, CgroupMount>();
  for (const { type, options, mountPoint, root } of parseMountTable(mountTable)) {
    const names = type === 'cgroup2' ? ['unified'] : type === 'cgroup' ? options : [];
    if (!mountPoint.startsWith('/sys/fs/cgroup')) continue;
    for (const name of names) mounts.set(name, { mountPoint, root });
  }
  return mounts;
}

/** A process's cgroup in each hierarchy, from the text of /proc/PID/cgroup. */
export function cgroupPaths(text: string): Map<Hierarchy, string> {
  const lines = text.matchAll(/^\d+:([^:\n]*):(.*)$/gm);
  return new Map(
    lines.flatMap(([, names = '', path = '']) =>
      (names || 'unified').split(',').map((name) => [name, path] as const),
    ),
  );
}

/** The directory of a cgroup, or undefined if the mount does not show it. */
export function cgroupDirectory(
  { mountPoint, root }: CgroupMount,
  path: string,
): string | undefined {
  const beneath = posix.relative(root, path);
  const isOutside = path.startsWith('/..') || root.startsWith('/..') || beneath.startsWith('..');
  return isOutside ? undefined : posix.join(mountPoint, beneath);
}
