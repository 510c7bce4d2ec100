import type { Mark } from '../drivers/succession.ts';
import { LockError } from '../lock-error.ts';
import type { Runtime } from '../runtime.ts';
import { decodeState, encodeState } from '../state-string.ts';
import type { Notice } from '../terms.ts';
import {
  type AbsentLock,
  type Change,
  RESOURCES_PER_OWNER_MAX,
  type ResourceSpec,
  type TakeOrder,
} from './protocol.ts';
import type { SavedLock } from './saved.ts';
import type { Tenure } from './tenure.ts';
import type { Grant, Hindrance, Waiter } from './wait.ts';

/** How long a wait goes on past its time for want of any answer at all. */
const LAST_ANSWER_MS = 5_000;
const OVER_LOOK_MS = 500;

type Search = Pick<Waiter, 'resources' | 'held' | 'after' | 'heirKeys' | 'report'>;
/** Waits for locks in the owner's name. */
export type Seek = (search: Search, signal: AbortSignal) => Promise<Grant[] | undefined>;

export const refused = ({ reason, message }: Notice): Change => ({
  kind: 'refused',
  reason,
  message,
});

export const NOT_RUNNING: Notice = {
  reason: 'NotRunning',
  message: 'Locks can be changed only by an owner that runs, and is neither ending nor fenced.',
};

const NO_ANSWER: Notice = {
  reason: 'StorageStalled',
  message: 'The storage or the watchdog did not answer in time. Check both, and ask again.',
};

/** The state of those of the owner's locks, held or not. */
export function stateOf({ holdings, leave }: Tenure, names?: readonly string[]): string {
  const held = holdings.inUse.map(({ resource: { name }, mark }) => ({ name, mark }));
  const absent = leave.saved.absent.filter(({ isDisowned }) => names !== undefined || !isDisowned);
  const locks = [...held, ...absent].filter(({ name }) => names?.includes(name) ?? true);
  return encodeState(locks.flatMap(({ name, mark }) => (mark ? [[name, mark] as const] : [])));
}

/** One request of a running owner for more locks: all of them, or none. */
export class Take {
  /** Never rejects. */
  readonly outcome: Promise<Change>;
  readonly #runtime: Runtime;
  readonly #tenure: Tenure;
  readonly #order: TakeOrder;
  readonly #since: string;
  readonly #stop = new AbortController();
  #hindrance: Hindrance | undefined;
  #untilMs: number;

  constructor(runtime: Runtime, tenure: Tenure, order: TakeOrder, seek: Seek, changed: () => void) {
    this.#runtime = runtime;
    this.#tenure = tenure;
    this.#order = order;
    this.#since = runtime.wallTime();
    this.#untilMs = runtime.nowMs() + (order.timeoutMs ?? Infinity);
    const report = (hindrance: Hindrance): void => {
      this.#hindrance = hindrance;
      if (hindrance.stalled || runtime.nowMs() >= this.#untilMs) this.#stop.abort('hindered');
      changed();
    };
    this.outcome = this.#run((search) => seek({ ...search, report }, this.#stop.signal))
      .catch((error: unknown) =>
        refused(error instanceof LockError ? error : { ...NO_ANSWER, message: String(error) }),
      )
      .finally(() => this.#stop.abort('done'));
  }

  get wanted(): AbsentLock[] {
    return this.#order.resources.map(({ name, mode }) => {
      return {
        name,
        mode,
        since: this.#since,
        heldBy: [...(this.#hindrance?.heldBy.get(name) ?? [])],
      };
    });
  }

  /** An attempt that has begun goes on: a grant that was given back would void the state for all. */
  cancel(): void {
    this.#untilMs = Math.min(this.#untilMs, this.#runtime.nowMs());
  }

  async #run(
    seek: (search: Omit<Search, 'report'>) => Promise<Grant[] | undefined>,
  ): Promise<Change> {
    const { changes, holdings, leave } = this.#tenure;
    const { resources, requestId } = this.#order;
    const names = resources.map(({ name }) => name);
    const after = this.#marks();
    const givenUp = this.#giveUpInTime();
    await Promise.race([changes.settled(names), givenUp]);
    if (this.#stop.signal.aborted) return this.#refusal();
    const held = holdings.inUse;
    const wanted = resources.filter(({ name }) => !held.some((it) => it.resource.name === name));
    const objection = objectionTo(this.#order, held, after, wanted);
    if (objection) return refused(objection);
    const done = (): Change => ({ kind: 'done', state: stateOf(this.#tenure, names) });
    if (wanted.length === 0) return done();

    const offered = wanted
      .flatMap(({ name }) => leave.absence(name) ?? [])
      .filter((it) => it.heirKey);
    const heirKeys = offered.flatMap(({ heirKey }) => heirKey ?? []);
    const takenBack = offered.filter(
      ({ name, mark }) => mark?.grantId === after.get(name)?.grantId,
    );
    // Taking an offer back waits for no holder: one would make the state stale.
    const higher = takenBack.length < wanted.length ? outranked(held, wanted) : undefined;
    if (higher) this.cancel();
    const grants = await Promise.race([
      seek({ resources: wanted, held, after, heirKeys }),
      givenUp,
    ]);
    // A keeper that did not make the offer has no other way to learn this.
    if (!grants && this.#hindrance?.reason === 'StateStale')
      for (const { mark } of takenBack) changes.notePassed(mark?.grantId);
    if (!grants) return this.#refusal(higher);
    if (await changes.add(grants, requestId)) return done();
    return refused(changes.isOver ? NOT_RUNNING : NO_ANSWER);
  }

  #marks(): Map<string, Mark> {
    const { state, covered, resources } = this.#order;
    const marks = new Map<string, Mark>();
    if (state === undefined) return marks;
    const markOf = decodeState(state);
    for (const { name, mode, driver } of resources) {
      const mark = markOf(name);
      if (mode === 'readonly' || driver === 'nop') continue;
      if (mark) marks.set(name, mark);
      else if (covered?.includes(name) ?? true) {
        const problem = `The state is of other locks: it says nothing of ${name}.`;
        throw new LockError('StateForeign', {
          problem,
          remedy: "Pass the state that this lock's release gave.",
        });
      }
    }
    return marks;
  }

  async #giveUpInTime(): Promise<undefined> {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      const isLate = this.#runtime.nowMs() >= this.#untilMs + LAST_ANSWER_MS;
      if (isLate || this.#tenure.changes.isOver) this.#stop.abort('given up');
      await this.#runtime.sleep(OVER_LOOK_MS, signal);
    }
    return undefined;
  }

  #refusal(higher?: ResourceSpec): Change {
    const why = this.#hindrance ?? NO_ANSWER;
    if (this.#tenure.changes.isOver) return refused(NOT_RUNNING);
    if (!higher || !this.#hindrance || this.#hindrance.stalled) return refused(why);
    const rule = `An owner may wait only for a lock of a higher rank than all that it holds, or two could wait for each other for ever. It holds ${higher.name}, of rank ${higher.rank ?? 0}, so it got one try. Try again, release first, or raise the wanted lock's rank.`;
    return refused({ reason: 'WouldDeadlock', message: `${why.message} ${rule}` });
  }
}

/** A held lock whose rank forbids waiting for one of the wanted. */
function outranked(
  held: readonly SavedLock[],
  wanted: readonly ResourceSpec[],
): ResourceSpec | undefined {
  const lowest = Math.min(...wanted.map(({ rank = 0 }) => rank));
  return held.find(({ opened, resource: { rank = 0 } }) => opened && rank >= lowest)?.resource;
}

function objectionTo(
  { resources, requestId }: TakeOrder,
  held: readonly SavedLock[],
  after: ReadonlyMap<string, Mark>,
  wanted: readonly ResourceSpec[],
): Notice | undefined {
  if (held.length + wanted.length > RESOURCES_PER_OWNER_MAX) {
    const message = `One owner can have at most ${RESOURCES_PER_OWNER_MAX} locks. Release one first.`;
    return { reason: 'TooManyLocks', message };
  }
  for (const { name, mode } of resources) {
    const lock = held.find(({ resource }) => resource.name === name);
    const mark = after.get(name);
    if (!lock || lock.requestId === requestId) continue;
    if (lock.resource.mode !== mode) {
      const message = `${name} is held ${lock.resource.mode} already. Release it, then acquire it ${mode}.`;
      return { reason: 'ModeDiffers', message };
    }
    if (mark && mark.grantId !== lock.mark?.grantId) {
      const message = `The state is stale: it is of token ${mark.token} of ${name}, which this owner now holds with token ${lock.token}.`;
      return { reason: 'StateStale', message };
    }
  }
  return undefined;
}
