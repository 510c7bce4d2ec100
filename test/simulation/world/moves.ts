import type { Owner } from '../../../locks/keeper/owner.ts';
import type { Change } from '../../../locks/keeper/protocol.ts';
import type { Referee } from '../referee.ts';
import type { Scenario, Workload } from '../scenario.ts';
import type { Pod, Spell } from './pod.ts';
import type { Sidecar } from './sidecar.ts';
import type { Timeline } from './timeline.ts';

type Stage = Readonly<{
  timeline: Timeline;
  scenario: Scenario;
  referee: Referee;
  hosts: readonly Readonly<{ sidecar: Sidecar }>[];
  admit(workload: Workload, onOver: () => void): Pod | undefined;
  letRun(pod: Pod): void;
}>;

/** A state string, and the spells that it was given for. */
type State = Readonly<{ text: string | undefined; of: readonly Spell[] }>;

const locksOf = ({ stakes }: Pod): string[] => stakes.map(({ lock }) => lock);

/** Plays the operator, the sidecars and the applications when a running pod gives locks up. */
export class Moves {
  readonly #world: Stage;
  #underWay = 0;
  #requests = 0;

  constructor(world: Stage) {
    this.#world = world;
  }

  get isUnderWay(): boolean {
    return this.#underWay > 0;
  }

  /** Afterwards, each pod that has all its locks runs on, and any other ends. */
  async make(source: Pod): Promise<void> {
    const { timeline, scenario } = this.#world;
    const kind = timeline.random.pick(['cold', 'live', 'live', 'rest']);
    const host = timeline.random.pick([...scenario.hosts.keys()]);
    const wishes = source.stakes.map(({ lock, mode, failoverAfterMs, takeover, onLoss }) => ({
      lock,
      mode,
      failoverAfterMs,
      takeover,
      onLoss,
    }));
    const heir = kind === 'rest' ? undefined : this.#world.admit({ host, wishes }, () => {});
    const pods = heir ? [source, heir] : [source];
    timeline.trace?.(`MOVE ${kind} of ${pods.map(({ id }) => id).join(' to ')}`);
    for (const pod of pods) pod.isMoving = true;
    if (scenario.climate === 'rough' && timeline.random.chance(0.15))
      timeline.after(timeline.random.spread(10, 1_500), () => timeline.random.pick(pods).exit());
    this.#underWay += Number(heir !== undefined);
    if (heir) await this.#handOver(source, heir, kind === 'live');
    else await this.#rest(source);
    this.#underWay -= Number(heir !== undefined);
    for (const pod of pods) {
      pod.isMoving = false;
      if (pod === heir && !pod.isIncoming) continue;
      if (pod.spells.size === pod.stakes.length) this.#world.letRun(pod);
      else timeline.after(timeline.random.spread(1, 1_000), () => pod.finish());
    }
  }

  async #handOver(source: Pod, heir: Pod, isLive: boolean): Promise<void> {
    const { timeline, referee } = this.#world;
    const succession = { id: heir.id, heirId: heir.id, locks: locksOf(source) };
    await this.#pause(300);
    await this.#call(source, ({ tenure }) => tenure?.changes.nameHeir(succession));
    referee.expectHeir(source, heir);
    if (!isLive) {
      source.finish();
      return this.#sleep(1_000);
    }
    await this.#call(heir, (owner) => owner.letIn());
    if (heir.isIncoming) {
      heir.start();
      const state = { text: source.status?.state, of: [...source.spells.values()] };
      // The target may ask before the source has let go.
      const asked = timeline.random.chance(0.5) ? this.#take(heir, state) : undefined;
      await this.#pause(300);
      await this.#drop(source, locksOf(source));
      const taking = asked ?? this.#pause(100).then(() => this.#take(heir, state));
      // The source takes the locks back when the target has failed, or in a race with it.
      const isRace = timeline.random.chance(0.3);
      if (!(await (isRace ? this.#pause(100) : taking))) await this.#take(source, state);
      await taking;
    }
    await this.#call(source, ({ tenure }) => tenure?.changes.nameHeir(undefined));
  }

  /** It releases one lock or all for anyone to take, and asks for them again. */
  async #rest(pod: Pod): Promise<void> {
    const { timeline, scenario } = this.#world;
    const all = locksOf(pod);
    const locks = timeline.random.chance(0.5) ? all : [timeline.random.pick(all)];
    const state = await this.#drop(pod, locks);
    if (state.text === undefined) return;
    await this.#pause(scenario.longestMs);
    if (!(await this.#take(pod, state, locks)))
      await this.#take(pod, { text: undefined, of: [] }, locks);
  }

  async #drop(pod: Pod, locks: string[]): Promise<State> {
    const of = pod.leave(locks);
    const change = await this.#change(pod, 'releases', (owner) => owner.drop(locks));
    return { text: change?.kind === 'done' ? change.state : undefined, of };
  }

  async #take(pod: Pod, state: State, locks = locksOf(pod)): Promise<boolean> {
    const all = this.#sidecarOf(pod)?.resourcesOf(pod) ?? [];
    const order = {
      requestId: String(++this.#requests),
      resources: all.filter(({ name }) => locks.includes(name)),
      state: state.text,
      timeoutMs: this.#world.scenario.shortestMs,
    };
    const change = await this.#change(pod, 'acquires', (owner) => owner.take(order));
    if (change?.kind === 'done') pod.use(locks, state.text === undefined ? [] : state.of);
    return change?.kind === 'done';
  }

  async #change(
    pod: Pod,
    what: string,
    request: (owner: Owner) => Promise<Change>,
  ): Promise<Change | undefined> {
    const { timeline } = this.#world;
    timeline.trace?.(`${pod.id} ${what}`);
    const change = await this.#call(pod, request);
    timeline.trace?.(`${pod.id} ${what}: ${JSON.stringify(change)}`);
    return change;
  }

  async #call<T>(pod: Pod, request: (owner: Owner) => T | Promise<T>): Promise<T | undefined> {
    return this.#sidecarOf(pod)?.call(pod, request);
  }

  #sidecarOf(pod: Pod): Sidecar | undefined {
    return this.#world.hosts.find(({ sidecar }) => sidecar.active.has(pod))?.sidecar;
  }

  #pause(maxMs: number): Promise<void> {
    return this.#sleep(this.#world.timeline.random.spread(1, maxMs));
  }

  #sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.#world.timeline.after(ms, resolve));
  }
}
