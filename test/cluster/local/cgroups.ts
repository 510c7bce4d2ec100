import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { mkdir, rmdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';

/** This process's cgroup in each hierarchy. Whatever lies beneath them keeps the caller's limits. */
export function ownCgroups(): string[] {
  const mounts = lines('/proc/self/mounts').map((line) => line.split(' '));
  return lines('/proc/self/cgroup').flatMap((line) => {
    const [, controllers = '', path = ''] = /^\d+:([^:]*):(.*)$/.exec(line) ?? [];
    const [, mountPoint] =
      mounts.find(([, , type, options = '']) =>
        controllers === ''
          ? type === 'cgroup2'
          : type === 'cgroup' && `,${options},`.includes(`,${controllers},`),
      ) ?? [];
    return mountPoint === undefined ? [] : [join(mountPoint, path)];
  });
}

export async function makeCgroup(group: string): Promise<void> {
  if (existsSync(group)) return;
  await mkdir(group);
  // A v1 cpuset starts with no processors and no memory, and admits no process.
  for (const file of ['cpuset.cpus', 'cpuset.mems']) {
    if (!existsSync(join(group, file))) continue;
    writeFileSync(join(group, file), readFileSync(join(dirname(group), file)));
  }
}

/** A process that cgroup v1 has frozen outlives SIGKILL until it is thawed. */
export function thaw(group: string): void {
  if (!existsSync(join(group, 'freezer.state'))) return;
  for (const it of deepestFirst(group)) writeFileSync(join(it, 'freezer.state'), 'THAWED');
}

/** Rejects while a process remains. */
export async function removeCgroup(group: string): Promise<void> {
  if (!existsSync(group)) return;
  for (const it of deepestFirst(group)) await rmdir(it);
}

function deepestFirst(group: string): string[] {
  const children = readdirSync(group, { withFileTypes: true }).filter((it) => it.isDirectory());
  return [...children.flatMap((child) => deepestFirst(join(group, child.name))), group];
}

function lines(path: string): string[] {
  return readFileSync(path, 'utf8').trimEnd().split('\n');
}
