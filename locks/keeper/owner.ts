import { messageOf } from '../system-error.ts';
import type { Boot, Notice } from '../terms.ts';
import type { KeeperPorts, WatchdogLink } from './ports.ts';
import {
  type OwnerSpec,
  type OwnerStatus,
  RESOURCES_PER_OWNER_MAX,
  type ResourceSpec,
} from './protocol.ts';
import type { SavedLock } from './saved.ts';
import { tenureStatus, waitingStatus } from './status.ts';
import { type Beginning, Tenure } from './tenure.ts';
import { type Grant, giveBack, type Hindrance, Wait } from './wait.ts';

const WITHDRAWN_PAUSE_MS = 500;

/** What an owner needs of the keeper that has it. */
export interface Host {
  readonly ports: KeeperPorts;
  link(): WatchdogLink | undefined;
  hasStopped(boot: Boot): boolean;
  forget(owner: Owner): void;
}

function savedLock({ resource, hold, target }: Grant): SavedLock {
  const opened = { storage: target.volume.storage, fileIds: hold.files.map(({ id }) => id) };
  const { token, since, caveat, saved } = hold;
  const isReal = hold.provenAtMs !== undefined;
  return { resource, token, since, caveat, hold: saved, opened: isReal ? opened : undefined };
}

/** One owner's life: it waits, has a tenure, and is forgotten. */
export class Owner {
  readonly spec: OwnerSpec;
  tenure: Tenure | undefined;
  readonly #host: Host;
  readonly #resources = new Map<string, ResourceSpec>();
  readonly #breaks = new Map<string, number>();
  readonly #waiting = new AbortController();
  readonly #since: string;
  #hindrance: Hindrance | undefined;
  #hasBegun = false;
  #isReleased = false;
  #published = '';

  constructor(host: Host, spec: OwnerSpec) {
    this.#host = host;
    this.spec = spec;
    this.#since = host.ports.runtime.wallTime();
  }

  /** No process was let in, and none is being killed. */
  get isWaiting(): boolean {
    return !this.tenure?.granted && !this.tenure?.fencedFor;
  }

  get status(): OwnerStatus {
    const { id, labels } = this.spec;
    const standing =
      this.tenure && !this.isWaiting
        ? tenureStatus(this.tenure)
        : waitingStatus([...this.#resources.values()], this.#since, this.#hindrance);
    if (!this.#isReleased) return { id, labels, ...standing };
    const why = this.tenure?.fencedFor ?? { reason: 'Released', message: 'No lock is held.' };
    return { id, labels, ...standing, ...why, phase: 'released' };
  }

  addResource(resource: ResourceSpec): void {
    if (this.#hasBegun) return;
    if (!this.#resources.has(resource.name) && this.#resources.size >= RESOURCES_PER_OWNER_MAX) {
      throw new Error(`One owner can have at most ${RESOURCES_PER_OWNER_MAX} locks.`);
    }
    this.#resources.set(resource.name, resource);
  }

  acquire(count = this.#resources.size): void {
    if (this.#hasBegun) return;
    if (count !== this.#resources.size) throw new Error('Not every resource was added.');
    this.#hasBegun = true;
    this.#publish();
    void this.#waitAndHold();
  }

  /** Carries on what an earlier keeper began. */
  resume(beginning: Beginning): void {
    this.#hasBegun = true;
    void this.#hold(this.#newTenure(beginning));
  }

  release(): void {
    if (this.isWaiting) this.withdraw();
    else this.tenure?.end();
  }

  /** Forgets a waiter at once, so that its id is free for a new wait. */
  withdraw(): void {
    if (!this.isWaiting) return;
    this.#waiting.abort('withdrawn');
    this.tenure?.withdraw();
    this.#forget();
  }

  fence(why: Notice): void {
    this.#waiting.abort('fenced');
    if (this.tenure) return this.tenure.fence(why);
    this.resume({ locks: [], grants: [], granted: false, ending: false, fencedFor: why });
  }

  break(name: string, token: number): void {
    this.#breaks.set(name, Math.max(token, this.#breaks.get(name) ?? 0));
    const lock = this.tenure?.held.find((it) => it.name === name);
    if (!lock || this.isWaiting || lock.grant.hold.token > token) return;
    this.fence({ reason: 'LockBroken', message: 'Someone ran "disklock break".' });
  }

  async #waitAndHold(): Promise<void> {
    const { ports } = this.#host;
    const { signal } = this.#waiting;
    const waiter = {
      identity: this.spec.identity,
      resources: [...this.#resources.values()],
      breaks: this.#breaks,
      hasStopped: (boot: Boot) => this.#host.hasStopped(boot),
      canBeGuarded: () => this.#host.link() !== undefined,
      report: (hindrance: Hindrance) => this.#hindered(hindrance),
    };
    while (!signal.aborted) {
      const grants = await new Wait(ports, waiter).run(signal);
      if (!grants) return;
      if (signal.aborted) await Promise.all(grants.map(giveBack));
      else if (await this.#begin(grants)) return;
      await ports.runtime.sleep(WITHDRAWN_PAUSE_MS, signal);
    }
  }

  /** False if the grants were given back unused. */
  async #begin(grants: readonly Grant[]): Promise<boolean> {
    const real = grants.filter(({ hold }) => hold.provenAtMs !== undefined);
    for (const grant of grants) if (!real.includes(grant)) void giveBack(grant);
    const locks = grants.map(savedLock);
    const tenure = this.#newTenure({ locks, grants: real, granted: false, ending: false });
    try {
      tenure.save();
    } catch (error) {
      tenure.withdraw();
      this.tenure = undefined;
      const message = `Cannot write to the run directory (${messageOf(error)}). Free some space there.`;
      this.#hindered({ reason: 'RunDirectoryUnusable', message, stalled: true, heldBy: new Map() });
      return false;
    }
    return this.#hold(tenure);
  }

  #newTenure(beginning: Beginning): Tenure {
    this.tenure = new Tenure(this.#host.ports, this.spec, beginning, () => this.#publish());
    return this.tenure;
  }

  async #hold(tenure: Tenure): Promise<boolean> {
    tenure.line.connect(this.#host.link());
    this.#publish();
    const isOver = (await tenure.run()) === 'over';
    if (!isOver) this.tenure = undefined;
    else this.#forget();
    return isOver;
  }

  #hindered(hindrance: Hindrance): void {
    if (this.#waiting.signal.aborted) return;
    this.#hindrance = hindrance;
    this.#publish();
  }

  #forget(): void {
    this.#host.forget(this);
    this.#isReleased = true;
    this.#publish();
  }

  #publish(): void {
    if (this.#isReleased && this.#published === 'released') return;
    const { status } = this;
    const text = JSON.stringify(status);
    if (text === this.#published) return;
    this.#published = this.#isReleased ? 'released' : text;
    this.#host.ports.publish(status);
  }
}
