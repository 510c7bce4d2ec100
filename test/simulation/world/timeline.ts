import { Random } from './random.ts';

type Event = Readonly<{ atMs: number; order: number; run: () => void }>;

const isBefore = (one: Event, other: Event): boolean =>
  one.atMs === other.atMs ? one.order < other.order : one.atMs < other.atMs;

/** A tick that is queued from a promise job runs only when no promise job is left. */
const promisesSettled = (): Promise<void> => new Promise((resolve) => process.nextTick(resolve));

/** True time, which no host can read, and the only source of order in a run. */
export class Timeline {
  nowMs = 0;
  steps = 0;
  readonly random: Random;
  /** Call it as `trace?.(…)`, so that a run without a trace builds no text. */
  readonly trace: ((text: string) => void) | undefined;
  readonly #heap: Event[] = [];
  #scheduled = 0;

  constructor(seed: number, print?: (line: string) => void) {
    this.random = new Random(seed);
    this.trace = print && ((text) => print(`${this.nowMs.toFixed(1).padStart(9)} ${text}`));
  }

  after(delayMs: number, run: () => void): void {
    this.at(this.nowMs + Math.max(0, delayMs), run);
  }

  at(atMs: number, run: () => void): void {
    const heap = this.#heap;
    const event = { atMs, order: this.#scheduled++, run };
    let index = heap.length;
    for (;;) {
      const parentIndex = (index - 1) >> 1;
      const parent = index > 0 ? heap[parentIndex] : undefined;
      if (!parent || !isBefore(event, parent)) break;
      heap[index] = parent;
      index = parentIndex;
    }
    heap[index] = event;
  }

  /** Runs one event at a time, each with all the promise jobs that follow from it. */
  async runUntil(isDone: () => boolean): Promise<void> {
    await Promise.resolve();
    while (!isDone()) {
      const event = this.#pop();
      if (!event) return;
      this.nowMs = event.atMs;
      this.steps++;
      event.run();
      await promisesSettled();
    }
  }

  #pop(): Event | undefined {
    const heap = this.#heap;
    const [first] = heap;
    const last = heap.pop();
    if (!last || last === first) return first;
    let index = 0;
    for (;;) {
      const [left, right] = [heap[2 * index + 1], heap[2 * index + 2]];
      const child = left && right && isBefore(right, left) ? right : left;
      if (!child || !isBefore(child, last)) break;
      heap[index] = child;
      index = 2 * index + (child === left ? 1 : 2);
    }
    heap[index] = last;
    return first;
  }
}
