// The nodes share our kernel, so their processes show in our /proc.
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { nowMs } from '../sampling.ts';

const PATIENCE_MS = 120_000;
const LOOK_MS = 2;

/** Empty once the process is gone. */
function read(pid: number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'utf8');
  } catch {
    return '';
  }
}

/** Those in a pod's cgroup whose command line has `program` as a word. */
export function pidsOf(podUid: string, program = ''): number[] {
  // The systemd cgroup driver writes a UID with underscores.
  const isInPod = (pid: number): boolean =>
    read(pid, 'cgroup').replaceAll('_', '-').includes(podUid);
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid > 0 && isInPod(pid))
    .filter((pid) => program === '' || read(pid, 'cmdline').split('\0').includes(program));
}

/** The node's process that it knows by this number. `neighbour` is any in its pid namespace. */
export function pidBeside(neighbour: number, pidOnNode: string): number {
  const ownCgroups = (pid: string): string => read(neighbour, `root/proc/${pid}/cgroup`);
  const found = readdirSync('/proc')
    .map(Number)
    .filter((pid) => new RegExp(`^NSpid:.*\\t${pidOnNode}$`, 'm').test(read(pid, 'status')))
    .find((pid) => read(pid, 'cgroup') === ownCgroups(pidOnNode));
  if (found === undefined) throw new Error(`The node's process ${pidOnNode} cannot be seen here.`);
  return found;
}

export async function endedAtMs(pids: readonly number[]): Promise<number> {
  const runs = (pid: number): boolean => /\) [^ZX] /.test(read(pid, 'stat'));
  for (const untilMs = nowMs() + PATIENCE_MS; pids.some(runs); await sleep(LOOK_MS)) {
    if (nowMs() > untilMs) throw new Error(`The processes ${pids.join(', ')} do not end.`);
  }
  return nowMs();
}
