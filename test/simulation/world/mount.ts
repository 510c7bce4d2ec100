import type { Storage } from '../../../locks/storage/classify.ts';
import { SystemError } from '../../../locks/system-error.ts';
import type { Inode, Share } from './share.ts';
import type { Timeline } from './timeline.ts';

export type Caller = Readonly<{ name: string; deliver(run: () => void): void }>;

export type Call<T> = Readonly<{
  name: string;
  kind: 'ask' | 'lock' | 'write';
  /** What the server does. It may throw. */
  apply(): T;
  /** Does a part of a write. */
  tear?(): void;
}>;

/** What becomes of one call. Every outcome but `done` rejects. */
export type Fate = Readonly<{
  requestMs: number;
  replyMs: number;
  outcome: 'done' | 'refused' | 'done-unanswered' | 'torn' | 'late';
  /** For `late`: how long after the rejection the server acts. */
  lateMs?: number;
}>;

export type Weather = Readonly<{
  fateOf(call: Call<unknown>, caller: Caller): Fate;
  /** While true, the server grants every lock and remembers none. */
  forgetsLocks(storage: Storage): boolean;
}>;

/** An open file description. Its locks last until its last descriptor and its last call are gone. */
export class OpenFile {
  readonly mount: Mount;
  /** Undefined for the directory. */
  readonly inode: Inode | undefined;
  /** The server dropped its lock, and now refuses every call on it. */
  isDead = false;
  #references = 0;

  constructor(mount: Mount, inode?: Inode) {
    this.mount = mount;
    this.inode = inode;
    mount.files.add(this);
  }

  get isOpen(): boolean {
    return this.#references > 0;
  }

  get hasLock(): boolean {
    return this.inode?.isLockedBy(this) ?? false;
  }

  retain(): void {
    this.#references++;
  }

  drop(): void {
    if (--this.#references > 0) return;
    this.mount.whenReachable(() => {
      this.inode?.unlock(this);
      this.mount.files.delete(this);
    });
  }
}

/** One boot's connection to one share, with the calls and the data that are on their way. */
export class Mount {
  readonly name: string;
  readonly share: Share;
  readonly storage: Storage;
  readonly weather: Weather;
  readonly timeline: Timeline;
  readonly files = new Set<OpenFile>();
  /** Data of applications that the server has yet to get. Calling one lands it. */
  readonly pendingData = new Set<() => void>();
  /** The server has dropped the connection, so applications' writes fail until it is back. */
  isDisconnected = false;
  /** By a cut-off. */
  isBlocked = false;
  /** The watchdog that placed the block has died, and its successor may never hear of it. */
  isBlockOrphaned = false;
  /** Someone without a lock writes here too. */
  hasBystander = false;
  hadBystander = false;
  #partition: 'hangs' | 'fails' | undefined;
  #isOff = false;
  #held: (() => void)[] = [];
  readonly #aborts = new Set<() => void>();

  constructor(host: string, share: Share, storage: Storage, around: Around) {
    this.name = `${host}:${share.name}`;
    this.share = share;
    this.storage = storage;
    this.weather = around.weather;
    this.timeline = around.timeline;
  }

  get isPartitioned(): boolean {
    return this.#partition !== undefined;
  }

  call<T>(caller: Caller, call: Call<T>): Promise<T> {
    const { timeline } = this;
    const fate = this.#fateOf(call, caller);
    return new Promise((resolve, reject) => {
      const finish = (answer: () => void): void => {
        if (this.#aborts.delete(abort)) caller.deliver(answer);
      };
      const fail = (): void => reject(new SystemError('EIO', call.name));
      const abort = (): void => timeline.after(0, () => caller.deliver(fail));
      const serve = (): void => {
        if (!this.#aborts.has(abort)) return;
        let answer = fail;
        try {
          if (fate.outcome === 'done') answer = resolve.bind(undefined, call.apply());
          else this.#mishandle(call, fate);
        } catch (error) {
          answer = () => reject(error);
        }
        timeline.after(fate.replyMs, () => travel(() => finish(answer)));
      };
      // A soft mount gives up by itself, without hearing from the server.
      const travel = (arrive: () => void): void =>
        fate.outcome !== 'done' && this.#partition === 'fails'
          ? arrive()
          : this.whenReachable(arrive);
      this.#aborts.add(abort);
      timeline.after(fate.requestMs, () => travel(serve));
    });
  }

  whenReachable(run: () => void): void {
    if (this.#isOff) return;
    if (this.#partition || this.isBlocked) this.#held.push(run);
    else run();
  }

  partition(kind: 'hangs' | 'fails'): void {
    this.#partition = kind;
  }

  heal(): void {
    this.#partition = undefined;
    this.isDisconnected = false;
    this.#resend();
  }

  unblock(): void {
    this.isBlocked = false;
    this.isBlockOrphaned = false;
    this.#resend();
  }

  /** Fails every call, and forgets all data that was pending. */
  discard(): void {
    for (const abort of this.#aborts) abort();
    this.#aborts.clear();
    this.pendingData.clear();
  }

  dropLocks(killsDescriptors: boolean): void {
    for (const file of this.files) {
      file.isDead ||= killsDescriptors && file.hasLock;
      file.inode?.unlock(file);
    }
  }

  /** The server is not told, so the locks stay. */
  powerOff(): void {
    this.#isOff = true;
    this.discard();
  }

  #resend(): void {
    const { timeline } = this;
    for (const run of this.#held.splice(0)) {
      timeline.after(timeline.random.spread(0.1, 5), () => this.whenReachable(run));
    }
  }

  #fateOf(call: Call<unknown>, caller: Caller): Fate {
    if (this.#partition !== 'fails') return this.weather.fateOf(call, caller);
    const { random } = this.timeline;
    const outcome = call.kind === 'write' && random.chance(0.5) ? 'late' : 'refused';
    return { requestMs: random.spread(1, 100), replyMs: 0, outcome };
  }

  #mishandle(call: Call<unknown>, { outcome, lateMs = 0 }: Fate): void {
    const { timeline } = this;
    const applyUnheard = (): void => {
      timeline.trace?.(`${this.name}: a rejected ${call.name} takes effect`);
      try {
        call.apply();
      } catch {
        // Nobody waits for the answer.
      }
    };
    if (outcome === 'torn') call.tear?.();
    if (outcome === 'done-unanswered') applyUnheard();
    // Once the server has it, not even a cut-off or a power cut takes it back.
    if (outcome === 'late') this.whenReachable(() => timeline.after(lateMs, applyUnheard));
  }
}

type Around = Readonly<{ timeline: Timeline; weather: Weather }>;
