import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type * as z from 'zod';
import type { Change } from '../keeper/protocol.ts';
import { LockError } from '../lock-error.ts';
import { printable } from '../printable.ts';
import { messageOf } from '../system-error.ts';
import type { Notice } from '../terms.ts';
import { type EventSources, EventStreams, viewOf } from './owner-events.ts';
import {
  type AcquireRequest,
  acquireRequestSchema,
  BODY_MAX_BYTES,
  type ReleaseRequest,
  releaseRequestSchema,
} from './socket-protocol.ts';

const CONNECTIONS_MAX = 32;
const STREAMS_MAX = 8;
const HEADER_MAX_BYTES = 8 * 1024;
const REQUEST_TIMEOUT_MS = 10_000;
const RATE = { perSecond: 50, burst: 200 };
const RELEASES_MAX = 8;
const MESSAGE_LENGTH_MAX = 2_000;

/** Any other refusal is a conflict with the state of things: 409. */
const CODES: Readonly<Record<string, number>> = {
  BadRequest: 400,
  StateGarbled: 400,
  StateTooNew: 400,
  DiskLockMissing: 404,
  NotFound: 404,
  NotHeld: 404,
  TooLarge: 413,
  TooManyRequests: 429,
  StorageStalled: 503,
  Unknown: 503,
};

const UNKNOWN = {
  reason: 'Unknown',
  message: 'The state of the locks is not known just now. Ask again in a second.',
};

const HANDOVER_OVER = {
  reason: 'HandoverOver',
  message: 'No such handover is under way, so nothing was released. See GET /v1/locks.',
};

/** A request that is answered with its cause and remedy, and changes nothing. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
  readonly reason: string;

  constructor({ reason, message }: Notice) {
    super(message);
    this.reason = reason;
  }
}

export type OwnerApi = EventSources &
  Readonly<{
    /** `signal` aborts when the caller hangs up. */
    acquire(request: AcquireRequest, signal: AbortSignal): Promise<Change>;
    release(lock: string | undefined): Promise<Change>;
    /** Undefined if no live handover of that name has the owner as its source. */
    handOver?(name: string): Promise<Change> | undefined;
  }>;

/** By method and path: `POST /v1/gate`. */
type Routes = ReadonlyMap<string, (response: ServerResponse) => void>;

function answer(response: ServerResponse, code: number, body: unknown): void {
  response.writeHead(code, { 'content-type': 'application/json' });
  response.end(`${JSON.stringify(body)}\n`);
}

function refuse(response: ServerResponse, { reason, message }: Notice): void {
  const code = CODES[reason] ?? 409;
  if (code === 429 || code === 503) response.setHeader('retry-after', '1');
  // The rest of the body is not read.
  if (code === 413) response.setHeader('connection', 'close');
  answer(response, code, { reason, message: printable(message.slice(0, MESSAGE_LENGTH_MAX)) });
}

const badRequest = (message: string): Refusal => new Refusal({ reason: 'BadRequest', message });
const tooMany = (message: string): Refusal => new Refusal({ reason: 'TooManyRequests', message });

/** Whatever the content type says: `curl -d` calls everything a form. */
async function readBody<T>(request: IncomingMessage, schema: z.ZodType<T>): Promise<T> {
  if (request.url?.includes('?'))
    throw badRequest('Put the arguments in a JSON body, not in the URL.');
  const tooLarge = {
    reason: 'TooLarge',
    message: `A request has at most ${BODY_MAX_BYTES} bytes.`,
  };
  if (Number(request.headers['content-length']) > BODY_MAX_BYTES) throw new Refusal(tooLarge);
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    bytes += chunk.length;
    if (bytes > BODY_MAX_BYTES) throw new Refusal(tooLarge);
    chunks.push(chunk);
  }
  let value: unknown;
  try {
    value = JSON.parse(Buffer.concat(chunks).toString().trim() || '{}');
  } catch {
    throw badRequest('The body is not JSON. Send nothing, or an object such as {"lock":"data"}.');
  }
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const issues = parsed.error.issues.map(({ path, message }) => [...path, message].join(': '));
  throw badRequest(`${issues.join('. ')}.`);
}

/** The HTTP server on an owner's socket. It knows one owner, so it cannot reach another's locks. */
export class OwnerServer {
  readonly http: Server;
  readonly #api: OwnerApi;
  readonly #furtherRoutes: Routes;
  readonly #streams: EventStreams;
  #allowance = { requests: RATE.burst, atMs: performance.now() };
  #isAcquiring = false;
  #releases = 0;

  constructor(api: OwnerApi, furtherRoutes: Routes = new Map()) {
    this.#api = api;
    this.#furtherRoutes = furtherRoutes;
    this.#streams = new EventStreams(api);
    const limits = {
      maxHeaderSize: HEADER_MAX_BYTES,
      headersTimeout: REQUEST_TIMEOUT_MS,
      requestTimeout: REQUEST_TIMEOUT_MS,
      requireHostHeader: false,
    };
    this.http = createServer(limits, (request, response) => {
      this.#route(request, response).catch((error: unknown) => {
        const isKnown = error instanceof Refusal || error instanceof LockError;
        if (response.headersSent) response.destroy();
        else refuse(response, isKnown ? error : { ...UNKNOWN, message: messageOf(error) });
      });
    });
    this.http.maxConnections = CONNECTIONS_MAX;
  }

  /** Call it when the status or the handover may have changed. */
  update(): void {
    this.#streams.update();
  }

  async #route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.#checkRate();
    const route = `${request.method} ${request.url?.split('?')[0]}`;
    switch (route) {
      case 'GET /v1/locks':
        return this.#show(response);
      case 'GET /v1/events':
        if (this.#streams.size >= STREAMS_MAX)
          throw tooMany(`${STREAMS_MAX} event streams are open already. Close one.`);
        return this.#streams.add(response);
      case 'POST /v1/acquire':
        return this.#acquire(await readBody(request, acquireRequestSchema), response);
      case 'POST /v1/release':
        return this.#release(await readBody(request, releaseRequestSchema), response);
    }
    const other = this.#furtherRoutes.get(route);
    if (other) return other(response);
    const message =
      'The routes are GET /v1/locks, GET /v1/events, POST /v1/acquire and POST /v1/release.';
    refuse(response, { reason: 'NotFound', message });
  }

  #checkRate(): void {
    const atMs = performance.now();
    const earned = ((atMs - this.#allowance.atMs) / 1000) * RATE.perSecond;
    const requests = Math.min(RATE.burst, this.#allowance.requests + earned);
    if (requests < 1)
      throw tooMany(
        `Send at most ${RATE.perSecond} requests a second. GET /v1/events tells of changes.`,
      );
    this.#allowance = { requests: requests - 1, atMs };
  }

  #show(response: ServerResponse): void {
    const status = this.#api.status();
    if (status) answer(response, 200, viewOf(status));
    else refuse(response, UNKNOWN);
  }

  async #acquire(request: AcquireRequest, response: ServerResponse): Promise<void> {
    if (request.mode && !request.lock) throw badRequest('A mode needs a lock. Name one.');
    if (this.#isAcquiring) {
      throw new Refusal({
        reason: 'Busy',
        message: 'Another acquire of this owner waits. End that one first.',
      });
    }
    const hungUp = new AbortController();
    if (response.destroyed) return;
    response.once('close', () => hungUp.abort('hung up'));
    this.#isAcquiring = true;
    const change = await this.#api
      .acquire(request, hungUp.signal)
      .finally(() => (this.#isAcquiring = false));
    if (change.kind === 'refused') refuse(response, change);
    else this.#show(response);
  }

  async #release({ lock, handover }: ReleaseRequest, response: ServerResponse): Promise<void> {
    if (lock && handover) throw badRequest('Name a lock or a handover, not both.');
    // One that waits for hung storage goes on after its caller has gone.
    if (this.#releases >= RELEASES_MAX)
      throw tooMany('Earlier releases still wait for the storage.');
    const releasing = handover ? this.#api.handOver?.(handover) : this.#api.release(lock);
    if (!releasing) throw new Refusal(HANDOVER_OVER);
    this.#releases++;
    const change = await releasing.finally(() => this.#releases--);
    if (change.kind === 'refused') refuse(response, change);
    else answer(response, 200, { state: change.state });
  }
}
