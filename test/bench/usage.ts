// What processes cost, by the kernel's own accounts.
import { readdirSync, readFileSync } from 'node:fs';
import { sum } from './sampling.ts';

const MS_PER_TICK = 10;

function field(text: string, name: string): number {
  const found = new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(text)?.[1];
  if (found === undefined) throw new Error(`The kernel does not report ${name}.`);
  return Number(found);
}

/** From the text of /proc/PID/stat. */
export function cpuMsIn(stat: string): number {
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK;
}

/** From the text of /proc/PID/smaps_rollup or status, which count in KiB. */
export const megabytesIn = (text: string, name: string): number => (field(text, name) * 1024) / 1e6;

function total(pids: readonly number[], file: string, read: (text: string) => number): number {
  return sum(pids.map((pid) => read(readFileSync(`/proc/${pid}/${file}`, 'utf8'))));
}

export const cpuMs = (pids: readonly number[]): number => total(pids, 'stat', cpuMsIn);

export const pssMb = (pids: readonly number[]): number =>
  total(pids, 'smaps_rollup', (text) => megabytesIn(text, 'Pss'));

/** Unlike the PSS, this does not change when another process starts to share Node's binary. */
export const anonymousMb = (pids: readonly number[]): number =>
  total(pids, 'smaps_rollup', (text) => megabytesIn(text, 'Anonymous'));

/** Read from and written to block devices. */
export const diskBytes = (pids: readonly number[]): number =>
  total(pids, 'io', (text) => field(text, 'read_bytes') + field(text, 'write_bytes'));

export const descriptors = (pids: readonly number[]): number =>
  sum(pids.map((pid) => readdirSync(`/proc/${pid}/fd`).length));
