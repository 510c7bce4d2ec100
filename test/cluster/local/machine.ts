import { spawn } from 'node:child_process';
import { closeSync, existsSync, openSync, readFileSync } from 'node:fs';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Command, exec, type ExecOptions, until } from '../exec.ts';
import { TOOLS_ENV } from '../tools.ts';
import { makeCgroup, removeCgroup, thaw } from './cgroups.ts';

const NAMESPACES = ['--mount', '--net', '--pid', '--uts', '--ipc', '--cgroup'];

/**
 * A computer made of namespaces and cgroups, on the caller's kernel. Every process, mount, link
 * and firewall rule of it ends with its process 1. Its state is on disk, so any process can use it.
 */
export class Machine {
  readonly name: string;
  readonly folder: string;
  readonly #parentCgroups: () => readonly string[];

  constructor(name: string, parentFolder: string, parentCgroups: () => readonly string[]) {
    this.name = name;
    this.folder = join(parentFolder, name);
    this.#parentCgroups = parentCgroups;
  }

  /** The caller's number for the machine's process 1, while it runs. */
  get pid(): number | undefined {
    const [pid, startTime] = read(join(this.folder, 'pid')).split(' ');
    // After a reboot of the real machine, the number may be someone else's.
    return pid && startTimeOf(pid) === startTime ? Number(pid) : undefined;
  }

  async powerOn(): Promise<void> {
    if (this.pid !== undefined) throw new Error(`${this.name} is already on.`);
    await mkdir(this.folder, { recursive: true });
    for (const group of this.#cgroups()) await makeCgroup(group);
    const init = [join(import.meta.dirname, 'init.sh'), this.name, this.folder];
    const parent = this.#detach(['unshare', ...NAMESPACES, '--fork', '--mount-proc', ...init]);
    const pid = await until(`${this.name} to start`, () => childOf(parent), 20_000);
    await writeFile(join(this.folder, 'pid'), `${pid} ${startTimeOf(pid)}`);
    const booted = `/proc/${pid}/root/run/machine/booted-${this.name}`;
    await until(`${this.name} to boot`, () => existsSync(booted) || this.pid === undefined);
    if (this.pid === undefined) {
      throw new Error(`${this.name} did not boot: ${read(join(this.folder, 'init.log'))}`);
    }
  }

  async powerOff(): Promise<void> {
    await until(`the processes of ${this.name} to end`, async () => {
      // The cgroup also has what started the machine, even if that was interrupted half-way.
      for (const pid of [this.pid, ...this.#strays()]) if (pid) process.kill(pid, 'SIGKILL');
      for (const group of this.#cgroups()) thaw(group);
      if (this.pid !== undefined) return false;
      for (const group of this.#cgroups()) await removeCgroup(group);
      return true;
    });
    await rm(join(this.folder, 'pid'), { force: true });
  }

  async run(command: Command, options: ExecOptions = {}): Promise<string> {
    const inside = ['nsenter', '--target', this.#target(), ...NAMESPACES, ...command];
    return exec(this.#inCgroups(inside), { ...options, env: TOOLS_ENV });
  }

  /** Runs `ip` on the machine's network, with the caller's process numbers. */
  async ip(...args: string[]): Promise<void> {
    await exec(['nsenter', '--target', this.#target(), '--net', 'ip', ...args]);
  }

  /** Starts a daemon that logs to /var/log/NAME.log. Nothing restarts it. */
  async start(name: string, command: Command): Promise<void> {
    const script =
      'name=$1; shift; "$@" </dev/null >>/var/log/$name.log 2>&1 & echo $! >/run/machine/$name.pid';
    await this.run(['setsid', 'sh', '-c', script, 'sh', name, ...command]);
  }

  isRunning(name: string): boolean {
    const root = `/proc/${this.#target()}/root`;
    const pid = read(`${root}/run/machine/${name}.pid`).trim();
    return pid !== '' && existsSync(`${root}/proc/${pid}`);
  }

  async stop(name: string): Promise<void> {
    const script = `pid=$(cat /run/machine/$1.pid) && rm /run/machine/$1.pid && kill -KILL $pid &&
      while [ -e /proc/$pid ]; do sleep 0.05; done`;
    await this.run(['sh', '-c', script, 'sh', name]);
  }

  /** Starts a process that has the caller's network and files, but ends with the machine. */
  startOutside(command: Command): void {
    this.#detach(['nsenter', '--target', this.#target(), '--pid', ...command]);
  }

  #target(): string {
    const { pid } = this;
    if (pid === undefined) throw new Error(`${this.name} is powered off.`);
    return String(pid);
  }

  #cgroups(): string[] {
    return this.#parentCgroups().map((parent) => join(parent, this.name));
  }

  #strays(): number[] {
    const [group] = this.#cgroups();
    if (group === undefined || this.pid !== undefined) return [];
    return read(join(group, 'cgroup.procs')).split('\n').filter(Boolean).map(Number);
  }

  #inCgroups(command: Command): string[] {
    const script =
      'while [ "$1" != -- ]; do echo 0 >"$1/cgroup.procs" || exit; shift; done; shift; exec "$@"';
    return ['sh', '-c', script, 'sh', ...this.#cgroups(), '--', ...command];
  }

  #detach(command: Command): number | undefined {
    const log = openSync(join(this.folder, 'init.log'), 'a');
    const [program = '', ...args] = this.#inCgroups(command);
    const child = spawn(program, args, { cwd: '/', detached: true, stdio: ['ignore', log, log] });
    child.unref();
    closeSync(log);
    return child.pid;
  }
}

function childOf(pid: number | undefined): string | undefined {
  return read(`/proc/${pid}/task/${pid}/children`).trim() || undefined;
}

function startTimeOf(pid: string): string | undefined {
  const fields = read(`/proc/${pid}/stat`).split(') ').at(-1)?.split(' ') ?? [];
  return fields[0] === 'Z' ? undefined : fields[19];
}

function read(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
