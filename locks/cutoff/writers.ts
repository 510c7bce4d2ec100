/** Finds, from /proc alone, the processes that may have unsynced data on an NFS superblock. */
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { setImmediate as breathe, setTimeout as sleep } from 'node:timers/promises';
import type { Process } from '../linux/mount-namespaces.ts';
import { printable } from '../printable.ts';
import { type Mount, parseMountTable } from '../storage/mount-table.ts';
import { hasCode } from '../system-error.ts';

export type Writer = Readonly<{ pid: number; device: string; description: string }>;

type View = Readonly<{ writable: readonly Mount[]; volumes: readonly Mount[] }>;

/** One search serves all the locks that ask within this time. */
const REUSE_MS = 1_000;
const MAPS_PATIENCE_MS = 500;
const ACCESS_MODE = 0o3;
/** Where a waiting pod's gate has its volumes. It never writes there. */
const GATE_MOUNTS = '/disklock/volumes/';

/** A process can end at any point of the search, and a few hide even from root. */
function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ESRCH', 'EINVAL', 'EACCES', 'EPERM')) return undefined;
    throw error;
  }
}

/**
 * A container's volume is there to be written. A mount that merely follows one of the node's, as in
 * a CSI driver or a sandboxed service, says nothing, so there only open files count.
 */
export function viewOf(mountinfo: string, nodeMounts: readonly Mount[]): View {
  const writable: Mount[] = [];
  const volumes: Mount[] = [];
  for (const line of mountinfo.split('\n').filter((it) => / - nfs4? /.test(it))) {
    const [mount] = parseMountTable(line);
    if (mount === undefined || mount.options.includes('ro')) continue;
    writable.push(mount);
    const follows = / (shared|master):\d+ /.test(line);
    const isNodes = nodeMounts.some(
      ({ id, device, mountPoint }) =>
        id === mount.id ||
        (follows && device === mount.device && mount.mountPoint.endsWith(mountPoint)),
    );
    if (!isNodes && !mount.mountPoint.startsWith(GATE_MOUNTS)) volumes.push(mount);
  }
  return { writable, volumes };
}

function devicesOpenForWriting(pid: number, mounts: readonly Mount[]): string[] {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    const path = unlessGone(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? '';
    if (!mounts.some(({ mountPoint }) => path.startsWith(mountPoint))) return [];
    const info = unlessGone(() => readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8')) ?? '';
    const [, flags = '0', mountId] = /^flags:\s+(\d+)\nmnt_id:\s+(\d+)/m.exec(info) ?? [];
    if ((Number.parseInt(flags, 8) & ACCESS_MODE) === 0) return [];
    return mounts.find(({ id }) => id === Number(mountId))?.device ?? [];
  });
}

export function devicesMappedForWriting(maps: string): string[] {
  return [...maps.matchAll(/^\S+ .w.s \S+ (\w+):(\w+) /gm)].map(
    ([, major = '', minor = '']) => `${Number.parseInt(major, 16)}:${Number.parseInt(minor, 16)}`,
  );
}

/** They are most of an idle node's processes, and have no files. */
function kernelThreads(): Set<number> {
  const read = (file: string): string => unlessGone(() => readFileSync(file, 'utf8')) ?? '';
  if (read('/proc/2/comm') !== 'kthreadd\n') return new Set();
  return new Set(read('/proc/2/task/2/children').split(' ').map(Number));
}

export class WriterSearch {
  readonly #node: Process;
  #latest: { result: Promise<Writer[]>; endedAtMs: number } | undefined;
  #isReadingMaps = false;

  constructor(node: Process) {
    this.#node = node;
  }

  find(): Promise<Writer[]> {
    if (this.#latest === undefined || performance.now() - this.#latest.endedAtMs > REUSE_MS) {
      const latest = {
        endedAtMs: Number.POSITIVE_INFINITY,
        result: this.#search().finally(() => {
          latest.endedAtMs = performance.now();
        }),
      };
      this.#latest = latest;
    }
    return this.#latest.result;
  }

  async #search(): Promise<Writer[]> {
    const nodeMounts = parseMountTable(readFileSync(`/proc/${this.#node}/mountinfo`, 'utf8'));
    const views = new Map<string, View>();
    const writers: Writer[] = [];
    const skipped = kernelThreads();
    const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
    for (const pid of pids.filter((it) => !skipped.has(it))) {
      // The watchdog's deadlines must not wait for a whole search.
      await breathe();
      const view = unlessGone(() => {
        const namespace = readlinkSync(`/proc/${pid}/ns/mnt`);
        const known =
          views.get(namespace) ??
          viewOf(readFileSync(`/proc/${pid}/mountinfo`, 'utf8'), nodeMounts);
        views.set(namespace, known);
        return known;
      });
      if (view !== undefined && view.writable.length > 0) {
        writers.push(...(await this.#examine(pid, view)));
      }
    }
    return writers;
  }

  async #examine(pid: number, { writable, volumes }: View): Promise<Writer[]> {
    const devices = new Set(volumes.map(({ device }) => device));
    if (volumes.length < writable.length) {
      const open = unlessGone(() => devicesOpenForWriting(pid, writable)) ?? [];
      for (const it of [...open, ...devicesMappedForWriting(await this.#maps(pid))])
        devices.add(it);
    }
    if (!writable.some(({ device }) => devices.has(device))) return [];
    const name = unlessGone(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trimEnd());
    if (name === undefined) return [];
    return [...devices].map((device) => ({
      pid,
      device,
      description: `${printable(name)} (pid ${pid})`,
    }));
  }

  /** This read waits while the process is stuck in a page fault, so it may cost one thread at most. */
  async #maps(pid: number): Promise<string> {
    if (this.#isReadingMaps) return '';
    this.#isReadingMaps = true;
    const maps = readFile(`/proc/${pid}/maps`, 'latin1')
      .catch(() => '')
      .finally(() => {
        this.#isReadingMaps = false;
      });
    return Promise.race([maps, sleep(MAPS_PATIENCE_MS, '', { ref: false })]);
  }
}
