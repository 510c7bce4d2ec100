import type { Logger } from 'pino';
import * as z from 'zod';
import { ApiError, hasCode } from './api-error.ts';
import type { Client, Selector } from './client.ts';
import { keyOf, type Resource } from './resources.ts';
import { type Backoff, backoffMs, pause } from './waiting.ts';

/** `before` and `after` never differ in UID: a replaced object is a removal, then an addition. */
export type Listener<T> = (key: string, before: T | undefined, after: T | undefined) => void;

export type InformerOptions = Selector &
  Readonly<{
    /** A watch this quiet is reopened. The server sends a bookmark about once a minute. */
    silenceMaxMs?: number;
    backoff?: Backoff;
  }>;

type Entry<T> = Readonly<{ uid: string; object: T }>;

const Identity = z.object({
  metadata: z.object({ namespace: z.string().optional(), name: z.string(), uid: z.string() }),
});
const WatchEvent = z.discriminatedUnion('type', [
  z.object({
    type: z.enum(['ADDED', 'MODIFIED', 'DELETED', 'BOOKMARK']),
    object: z.looseObject({ metadata: z.looseObject({ resourceVersion: z.string() }) }),
  }),
  z.object({ type: z.literal('ERROR'), object: z.looseObject({ code: z.number() }) }),
]);

/**
 * A cache of one kind of object that follows the API server until its signal aborts, through any
 * failure. It can lag without bound, so nothing may be released on its word alone.
 */
export class Informer<T> {
  readonly #client: Client;
  readonly #resource: Resource<T>;
  readonly #selector: Selector;
  readonly #silenceMaxMs: number;
  readonly #backoff: Backoff;
  readonly #log: Logger;
  readonly #entries = new Map<string, Entry<T>>();
  readonly #listeners = new Set<Listener<T>>();
  readonly #firstList = Promise.withResolvers<void>();
  /** Where the next watch starts. Undefined when events may have been missed. */
  #version: string | undefined;
  #heardAtMs = Number.NEGATIVE_INFINITY;

  constructor(client: Client, resource: Resource<T>, log: Logger, options: InformerOptions = {}) {
    const {
      silenceMaxMs = 90_000,
      backoff = { firstMs: 200, maxMs: 10_000 },
      ...selector
    } = options;
    this.#client = client;
    this.#resource = resource;
    this.#selector = selector;
    this.#silenceMaxMs = silenceMaxMs;
    this.#backoff = backoff;
    this.#log = log.child({ kind: resource.kind });
  }

  /** Resolves once the cache holds a complete list. Before that, absence means nothing. */
  get synced(): Promise<void> {
    return this.#firstList.promise;
  }

  /** Time since the API server last said anything; infinite before the first list. */
  get silentForMs(): number {
    return performance.now() - this.#heardAtMs;
  }

  get(key: string): T | undefined {
    return this.#entries.get(key)?.object;
  }

  keys(): string[] {
    return [...this.#entries.keys()];
  }

  values(): T[] {
    return Array.from(this.#entries.values(), (entry) => entry.object);
  }

  /** Listeners should only enqueue. Returns a function that ends the subscription. */
  subscribe(listener: Listener<T>): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Keeps a lookup from the terms that `termsOf` gives to the keys of the objects with them. */
  index(termsOf: (object: T) => Iterable<string>): (term: string) => string[] {
    const keys = new Map<string, Set<string>>();
    const update: Listener<T> = (key, before, after) => {
      for (const term of before === undefined ? [] : termsOf(before)) {
        keys.get(term)?.delete(key);
        if (keys.get(term)?.size === 0) keys.delete(term);
      }
      for (const term of after === undefined ? [] : termsOf(after)) {
        keys.set(term, (keys.get(term) ?? new Set<string>()).add(key));
      }
    };
    for (const [key, { object }] of this.#entries) update(key, undefined, object);
    this.subscribe(update);
    return (term) => [...(keys.get(term) ?? [])];
  }

  /** Never rejects. */
  async run(signal: AbortSignal): Promise<void> {
    let failures = 0;
    while (!signal.aborted) {
      const startedAtMs = performance.now();
      try {
        this.#version ??= await this.#list(signal);
        await this.#watch(this.#version, signal);
      } catch (error) {
        if (signal.aborted) return;
        // A server restored from a backup answers 504 to a version from its future.
        if (error instanceof ApiError) this.#version = undefined;
        this.#log[hasCode(error, 410) ? 'debug' : 'warn']({ err: error }, 'watch interrupted');
      }
      // A watch that closes at once counts as a failure, however politely it closed.
      failures = performance.now() - startedAtMs > this.#backoff.maxMs ? 1 : failures + 1;
      await pause(backoffMs(failures, this.#backoff), signal);
    }
  }

  async #list(signal: AbortSignal): Promise<string> {
    const listed = new Map<string, Entry<T> | undefined>();
    const collect = (item: unknown): void => void listed.set(...this.#parse(item));
    const version = await this.#client.list(this.#resource, this.#selector, collect, signal);
    for (const key of this.keys()) if (!listed.has(key)) this.#store(key, undefined);
    for (const [key, entry] of listed) this.#store(key, entry);
    this.#heardAtMs = performance.now();
    this.#firstList.resolve();
    return version;
  }

  async #watch(version: string, signal: AbortSignal): Promise<void> {
    const silence = new AbortController();
    const timer = setTimeout(() => silence.abort(), this.#silenceMaxMs);
    try {
      const either = AbortSignal.any([signal, silence.signal]);
      for await (const line of this.#client.watch(
        this.#resource,
        this.#selector,
        version,
        either,
      )) {
        timer.refresh();
        this.#handle(line);
      }
    } catch (error) {
      if (!silence.signal.aborted) throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  #handle(line: string): void {
    // If anything below throws, an event is lost, and only a new list repairs that.
    this.#version = undefined;
    const event = WatchEvent.parse(JSON.parse(line));
    if (event.type === 'ERROR') throw new ApiError(event.object.code, JSON.stringify(event.object));
    if (event.type !== 'BOOKMARK') {
      const [key, entry] = this.#parse(event.object);
      this.#store(key, event.type === 'DELETED' ? undefined : entry);
    }
    this.#version = event.object.metadata.resourceVersion;
    this.#heardAtMs = performance.now();
  }

  /** One object that we cannot read, perhaps from a newer version, must not hide all the others. */
  #parse(item: unknown): [string, Entry<T> | undefined] {
    const { metadata } = Identity.parse(item);
    const key = keyOf(metadata);
    const parsed = this.#resource.schema.safeParse(item);
    if (parsed.success) return [key, { uid: metadata.uid, object: parsed.data }];
    this.#log.error({ key, problem: z.prettifyError(parsed.error) }, 'ignoring unreadable object');
    return [key, undefined];
  }

  #store(key: string, entry: Entry<T> | undefined): void {
    let before = this.#entries.get(key);
    if (before !== undefined && before.uid !== entry?.uid) {
      this.#entries.delete(key);
      this.#notify(key, before.object, undefined);
      before = undefined;
    }
    if (entry === undefined) return;
    this.#entries.set(key, entry);
    this.#notify(key, before?.object, entry.object);
  }

  #notify(key: string, before: T | undefined, after: T | undefined): void {
    for (const listener of this.#listeners) {
      try {
        listener(key, before, after);
      } catch (error) {
        this.#log.error({ key, err: error }, 'listener failed');
      }
    }
  }
}
