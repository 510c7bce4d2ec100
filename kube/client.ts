import { json, text } from 'node:stream/consumers';
import * as z from 'zod';
import { hasCode } from './api-error.ts';
import { pathOf, type Ref, type Resource } from './resources.ts';
import { type Access, type Call, Transport } from './transport.ts';

export type Selector = Readonly<{
  namespace?: string;
  labelSelector?: string;
  fieldSelector?: string;
}>;

export type Patch = Readonly<{
  type: keyof typeof PATCH_TYPES;
  body: unknown;
  subresource?: 'status' | 'ephemeralcontainers';
}>;

const PATCH_TYPES = {
  json: 'application/json-patch+json',
  merge: 'application/merge-patch+json',
  strategic: 'application/strategic-merge-patch+json',
  apply: 'application/apply-patch+yaml',
} as const;

const FIELD_MANAGER = 'disklock';
const PAGE_SIZE = '500';

const Page = z.object({
  metadata: z.object({ resourceVersion: z.string(), continue: z.string().optional() }),
  items: z.array(z.unknown()).nullish(),
});

/**
 * Raw JSON in, zod out. Every call has a deadline. There is no "replace": what we parse lacks
 * the fields we do not know, and writing it back would erase them.
 */
export class Client {
  readonly #transport: Transport;
  readonly #timeoutMs: number;

  constructor(access: Access, timeoutMs: number = 15_000) {
    this.#transport = new Transport(access);
    this.#timeoutMs = timeoutMs;
  }

  async get<T>(resource: Resource<T>, ref: Ref, signal?: AbortSignal): Promise<T | undefined> {
    try {
      const call: Call = { method: 'GET', path: pathOf(resource, ref) };
      return resource.schema.parse(await this.#call(call, signal));
    } catch (error) {
      if (hasCode(error, 404)) return undefined;
      throw error;
    }
  }

  /** Hands over every item unparsed, a page at a time. Returns the version to watch from. */
  async list(
    resource: Resource<unknown>,
    { namespace, ...selectors }: Selector,
    onItem: (item: unknown) => void,
    signal?: AbortSignal,
  ): Promise<string> {
    const path = pathOf(resource, { namespace });
    let next: string | undefined;
    for (;;) {
      const query = { ...selectors, limit: PAGE_SIZE, continue: next };
      const page = Page.parse(await this.#call({ method: 'GET', path, query }, signal));
      for (const item of page.items ?? []) onItem(item);
      next = page.metadata.continue;
      if (!next) return page.metadata.resourceVersion;
    }
  }

  /** Every item, parsed. For a command that looks once; a daemon keeps an Informer. */
  async all<T>(resource: Resource<T>, selector: Selector = {}): Promise<T[]> {
    const items: T[] = [];
    await this.list(resource, selector, (item) => items.push(resource.schema.parse(item)));
    return items;
  }

  /** The end of what a pod's only container has printed. */
  async log(pod: Resource<unknown>, ref: Ref): Promise<string> {
    const query = { tailLines: '100', limitBytes: String(2 ** 20) };
    const call: Call = { method: 'GET', path: pathOf(pod, ref, 'log'), query };
    return text(await this.#transport.open(call, AbortSignal.timeout(this.#timeoutMs)));
  }

  /** Yields one watch's lines until the server ends it. The caller's signal is its deadline. */
  async *watch(
    resource: Resource<unknown>,
    { namespace, ...selectors }: Selector,
    resourceVersion: string,
    signal: AbortSignal,
  ): AsyncGenerator<string> {
    const query = {
      ...selectors,
      resourceVersion,
      watch: 'true',
      allowWatchBookmarks: 'true',
      timeoutSeconds: String(300 + Math.floor(Math.random() * 300)),
    };
    const path = pathOf(resource, { namespace });
    const response = await this.#transport.open({ method: 'GET', path, query }, signal);
    let partial = '';
    for await (const chunk of response.setEncoding('utf8')) {
      const lines = `${partial}${String(chunk)}`.split('\n');
      partial = lines.pop() ?? '';
      yield* lines.filter((line) => line !== '');
    }
  }

  async create<T>(
    resource: Resource<T>,
    object: Readonly<{ metadata: Ref & Record<string, unknown> } & Record<string, unknown>>,
    signal?: AbortSignal,
  ): Promise<T> {
    const call: Call = {
      method: 'POST',
      path: pathOf(resource, { namespace: object.metadata.namespace }),
      query: { fieldManager: FIELD_MANAGER },
      body: { apiVersion: resource.apiVersion, kind: resource.kind, ...object },
    };
    return resource.schema.parse(await this.#call(call, signal));
  }

  /** Sends a new object or a subresource through admission, and changes nothing. Rejects if refused. */
  async rehearse(
    resource: Resource<unknown>,
    ref: Partial<Ref>,
    { subresource, body }: Readonly<{ subresource?: string; body: object }>,
    signal?: AbortSignal,
  ): Promise<void> {
    const path = pathOf(resource, ref, subresource);
    await this.#call({ method: 'POST', path, query: { dryRun: 'All' }, body }, signal);
  }

  /** A `metadata.resourceVersion` in the patch makes it fail with 409 if the object has changed. */
  async patch<T>(resource: Resource<T>, ref: Ref, patch: Patch, signal?: AbortSignal): Promise<T> {
    const call: Call = {
      method: 'PATCH',
      path: pathOf(resource, ref, patch.subresource),
      query: { fieldManager: FIELD_MANAGER, force: patch.type === 'apply' ? 'true' : undefined },
      contentType: PATCH_TYPES[patch.type],
      body: patch.body,
    };
    return resource.schema.parse(await this.#call(call, signal));
  }

  /** Sets the whole status, so that fields left out go away. With a version, only on that one. */
  async setStatus<T>(
    resource: Resource<T>,
    ref: Ref & Readonly<{ resourceVersion?: string }>,
    status: unknown,
    signal?: AbortSignal,
  ): Promise<T> {
    const body = [{ op: 'add', path: '/status', value: status }];
    if (ref.resourceVersion !== undefined) {
      body.push({ op: 'replace', path: '/metadata/resourceVersion', value: ref.resourceVersion });
    }
    return this.patch(resource, ref, { type: 'json', subresource: 'status', body }, signal);
  }

  /** Deletes that object and never a successor of its name. One that is already gone is fine. */
  async delete(
    resource: Resource<unknown>,
    ref: Ref,
    preconditions: Readonly<{ uid: string; resourceVersion?: string }>,
    signal?: AbortSignal,
  ): Promise<void> {
    const call: Call = { method: 'DELETE', path: pathOf(resource, ref), body: { preconditions } };
    try {
      await this.#call(call, signal);
    } catch (error) {
      if (!hasCode(error, 404)) throw error;
    }
  }

  /** Deletes that pod, if its PodDisruptionBudgets allow. Rejects with the code 429 if they do not. */
  async evict(
    resource: Resource<unknown>,
    { namespace, name, uid }: Ref & Readonly<{ uid: string }>,
    signal?: AbortSignal,
  ): Promise<void> {
    const path = pathOf(resource, { namespace, name }, 'eviction');
    const eviction = { metadata: { namespace, name }, deleteOptions: { preconditions: { uid } } };
    const body = { apiVersion: 'policy/v1', kind: 'Eviction', ...eviction };
    await this.#call({ method: 'POST', path, body, triesOnce: true }, signal);
  }

  close(): void {
    this.#transport.close();
  }

  async #call(call: Call, signal: AbortSignal | undefined): Promise<unknown> {
    const deadline = AbortSignal.timeout(this.#timeoutMs);
    try {
      const either = signal ? AbortSignal.any([signal, deadline]) : deadline;
      return await json(await this.#transport.open(call, either));
    } catch (cause) {
      if (!deadline.aborted || hasCode(cause, 429)) throw cause;
      const request = `${call.method} ${call.path}`;
      throw new Error(`The API server did not answer ${request} in ${this.#timeoutMs} ms.`, {
        cause,
      });
    }
  }
}
