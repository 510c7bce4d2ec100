import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { basename } from 'node:path';
import type { KeeperClient } from '../../locks/client/keeper-client.ts';
import type { Enclosure } from '../../locks/enclosure.ts';
import type { Change, OwnerStatus, Phase, ResourceSpec } from '../../locks/keeper/protocol.ts';
import { enclose, openEnclosure } from '../../locks/linux/enclosure.ts';
import { FAILOVER_AFTER_DEFAULT_MS } from '../../locks/timing.ts';
import { until } from '../cluster/exec.ts';
import { daemonPid, signalDaemons } from '../support/test-host.ts';
import type { Bench } from './bench.ts';

const PATIENCE_MS = 120_000;

/** The name of every cgroup that this run makes for an owner begins so. */
export const CGROUP_PREFIX = `disklock-bench-${process.pid}-`;

/** A lock on a directory, with the default settings. */
export function lockOn(directory: string, more: Partial<ResourceSpec> = {}): ResourceSpec {
  return {
    name: 'data',
    location: { pid: process.pid, directory, label: directory },
    driver: 'fcntl',
    mode: 'exclusive',
    failoverAfterMs: FAILOVER_AFTER_DEFAULT_MS,
    takeover: 'Safe',
    onLoss: 'Kill',
    trustedFilesystems: [],
    ...more,
  };
}

function stateOf(change: Change): string {
  if (change.kind === 'done') return change.state;
  throw new Error(`The keeper refused: ${change.message}`);
}

/** A keeper and a watchdog as they are shipped. Unlike a TestHost it never polls for a status. */
export class KeeperHost {
  readonly runDirectory: string;
  readonly client: KeeperClient;
  /** Emits each status under its owner's id. */
  readonly #statuses = new EventEmitter();
  readonly #enclosures = new Map<string, Enclosure>();
  #isOff = false;

  static async start(bench: Bench): Promise<KeeperHost> {
    const host = new KeeperHost(await bench.run.programs.keeperClient(), bench.memoryDirectory());
    bench.defer(() => host.powerOff());
    await until('the keeper and the watchdog', () => host.client.upgrade());
    return host;
  }

  private constructor(Client: typeof KeeperClient, runDirectory: string) {
    this.runDirectory = runDirectory;
    const onStatus = (status: OwnerStatus): void => void this.#statuses.emit(status.id, status);
    this.client = new Client({ runDirectory, onStatus });
  }

  /** Of the keeper and the watchdog. */
  get pids(): number[] {
    return (['keeper', 'watchdog'] as const).map((daemon) => {
      const pid = daemonPid(this.runDirectory, daemon);
      if (pid === undefined) throw new Error(`The ${daemon} has ended.`);
      return pid;
    });
  }

  /** Starts a process in a cgroup of its own, and gives its owner's id once that is in `phase`. */
  async owner(resources: readonly ResourceSpec[] = [], phase: Phase = 'held'): Promise<string> {
    // It ends with this process, however that ends.
    const child = spawn('cat', { stdio: ['pipe', 'ignore', 'ignore'] });
    await once(child, 'spawn');
    if (this.#isOff) throw new Error('The host is powered off.');
    const id = randomUUID();
    const enclosure = enclose(child.pid ?? 0, CGROUP_PREFIX + id);
    this.#enclosures.set(id, openEnclosure(enclosure));
    const hostId = basename(this.runDirectory);
    const identity = { name: id, node: hostId, hostId, bootId: 'boot' };
    const fencing = { cutOff: 'Alone', resetNode: false, watchdogDevice: '' } as const;
    const spec = { id, identity, enclosure, endsWhen: 'empty', fencing, labels: {} } as const;
    await Promise.all([this.reaches(id, phase), this.client.acquire(spec, resources)]);
    return id;
  }

  /** Waits for a status that is yet to come. */
  async reaches(id: string, phase: Phase, patienceMs = PATIENCE_MS): Promise<void> {
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    const hear = (status: OwnerStatus): void => {
      if (status.phase === phase) resolve();
      else if (status.stalled) reject(new Error(status.message));
    };
    const giveUp = (): void =>
      reject(new Error(`An owner is not ${phase}: ${this.client.statuses.get(id)?.message}`));
    const timer = setTimeout(giveUp, patienceMs).unref();
    this.#statuses.on(id, hear);
    await promise.finally(() => {
      clearTimeout(timer);
      this.#statuses.off(id, hear);
    });
  }

  async take(id: string, resource: ResourceSpec, state?: string): Promise<void> {
    const order = { requestId: randomUUID(), resources: [resource], state, timeoutMs: PATIENCE_MS };
    stateOf(await this.client.take(id, order));
  }

  /** Gives the state string. */
  async drop(id: string, { name }: ResourceSpec): Promise<string> {
    return stateOf(await this.client.drop(id, [name]));
  }

  /** For a holder. The keeper removes its cgroup. */
  async end(id: string): Promise<void> {
    this.#enclosures.get(id)?.kill();
    await Promise.all([this.reaches(id, 'released'), this.client.release(id)]);
    this.#enclosures.delete(id);
  }

  /** Every process ends with no last word. */
  async powerOff(): Promise<void> {
    this.#isOff = true;
    this.client.close();
    signalDaemons(this.runDirectory, 'SIGKILL', 'keeper', 'watchdog');
    for (const enclosure of this.#enclosures.values()) enclosure.kill();
    for (const enclosure of this.#enclosures.values()) {
      await until('the processes to end', () => enclosure.state() !== 'occupied');
      enclosure.remove();
    }
    this.#enclosures.clear();
  }
}
