/** Runs a bounded number of calls at once, so that a hung mount costs a bounded number of threads. */
export class Lane {
  static readonly #byKey = new Map<string, Lane>();
  static readonly #calls = new Set<{ sinceMs: number }>();
  readonly #key: string;
  readonly #queue: (() => void)[] = [];
  #running = 0;

  static run<T>(key: string, width: number, call: () => Promise<T>): Promise<T> {
    const lane = Lane.#byKey.get(key) ?? new Lane(key);
    Lane.#byKey.set(key, lane);
    return lane.#run(width, call);
  }

  /** A process cannot end while one of its threads waits on storage. */
  static get allIdle(): boolean {
    return Lane.#byKey.size === 0;
  }

  static get longestCallMs(): number {
    const [oldest] = Lane.#calls;
    return oldest ? performance.now() - oldest.sinceMs : 0;
  }

  private constructor(key: string) {
    this.#key = key;
  }

  async #run<T>(width: number, call: () => Promise<T>): Promise<T> {
    if (this.#running < width) this.#running++;
    else await new Promise<void>((resolve) => this.#queue.push(resolve));
    const timing = { sinceMs: performance.now() };
    Lane.#calls.add(timing);
    try {
      return await call();
    } finally {
      Lane.#calls.delete(timing);
      const next = this.#queue.shift();
      if (next) next();
      else if (--this.#running === 0) Lane.#byKey.delete(this.#key);
    }
  }
}

const CALLS_PER_DEVICE = 4;

export function onDevice<T>(device: string, call: () => Promise<T>): Promise<T> {
  return Lane.run(device, CALLS_PER_DEVICE, call);
}
