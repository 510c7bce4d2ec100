import { explain, LockError } from '../../lock-error.ts';
import type { Runtime } from '../../runtime.ts';
import { SystemError } from '../../system-error.ts';
import { Replaced } from './layout.ts';
import type { Replica } from './replica.ts';

/** How long a majority waits for the rest, so that healthy volumes stay in step. */
const GRACE_MS = 100;
/** A hung volume costs one call in flight and this many that wait behind it. */
const QUEUE_MAX = 8;

type Lane = { replica: Replica; tail: Promise<unknown>; calls: number };

/** What each volume that answered said. */
export type Answers<T> = Map<Replica, T>;

/**
 * The volumes of one lease. Any two majorities share a volume, so a read sees every write that
 * resolved before it began. Each volume gets its calls in order.
 */
export class Quorum {
  readonly replicas: readonly Replica[];
  readonly majority: number;
  #failedWrites = 0;
  #writesInFlight = 0;
  readonly #runtime: Runtime;
  readonly #lanes: readonly Lane[];

  constructor(runtime: Runtime, replicas: readonly Replica[]) {
    this.replicas = replicas;
    this.majority = (replicas.length >> 1) + 1;
    this.#runtime = runtime;
    this.#lanes = replicas.map((replica) => ({ replica, tail: Promise.resolve(), calls: 0 }));
  }

  /** Some write may yet land, over whatever is written in its place. */
  get isInDoubt(): boolean {
    return this.#failedWrites + this.#writesInFlight > 0;
  }

  /** Resolves with at least `needed` answers. */
  ask<T>(call: (replica: Replica) => Promise<T>, needed = this.majority): Promise<Answers<T>> {
    const answers: Answers<T> = new Map();
    const failures = new Map<Replica, unknown>();
    const awaited = new Set(this.#lanes.filter(({ calls }) => calls === 0));
    const outcome = Promise.withResolvers<Answers<T>>();
    const settled = new AbortController();
    const finish = (): void => {
      settled.abort('settled');
      outcome.resolve(new Map(answers));
    };
    for (const lane of this.#lanes) {
      void this.#enqueue(lane, call)
        .then(
          (answer) => answers.set(lane.replica, answer),
          (error: unknown) => failures.set(lane.replica, error),
        )
        .then(() => {
          awaited.delete(lane);
          if (failures.size > this.#lanes.length - needed) outcome.reject(this.#failure(failures));
          else if (answers.size < needed) return;
          else if (awaited.size === 0) finish();
          else void this.#runtime.sleep(GRACE_MS, settled.signal).then(finish);
        });
    }
    return outcome.promise;
  }

  async read<T>(call: (replica: Replica) => Promise<T>): Promise<T[]> {
    return [...(await this.ask(call)).values()];
  }

  write(call: (replica: Replica) => Promise<unknown>): Promise<Answers<unknown>> {
    return this.ask(async (replica) => {
      this.#writesInFlight++;
      try {
        return await call(replica);
      } catch (error) {
        this.#failedWrites++;
        throw error;
      } finally {
        this.#writesInFlight--;
      }
    });
  }

  /** Never rejects, and does not wait for a minority that hangs. */
  async close(): Promise<void> {
    const closed = await this.ask((replica) => replica.close()).catch(() => new Map());
    for (const { replica, tail } of this.#lanes) {
      if (!closed.has(replica)) void tail.then(() => replica.close());
    }
  }

  #enqueue<T>(lane: Lane, call: (replica: Replica) => Promise<T>): Promise<T> {
    if (lane.calls > QUEUE_MAX) {
      return Promise.reject(new SystemError('ETIMEDOUT', 'read', 'it does not answer'));
    }
    lane.calls++;
    const result = lane.tail.then(() => call(lane.replica)).finally(() => lane.calls--);
    lane.tail = result.catch(() => {});
    return result;
  }

  /** A volume of several may come back, so the failure of a quorum is never final. */
  #failure(failures: ReadonlyMap<Replica, unknown>): unknown {
    if (this.#lanes.length === 1) return [...failures.values()][0];
    const causes = [...failures].map(([{ label }, error]) => explain(error, label).message);
    const problem = `Too few of the lockspace's ${this.#lanes.length} volumes can be used.`;
    const cause = [...failures.values()].find((it) => it instanceof Replaced);
    const remedy = causes.toSorted().join(' ');
    return new LockError('StorageFailing', { problem, remedy }, { cause });
  }
}
