import { type IncomingMessage, request } from 'node:http';
import { json } from 'node:stream/consumers';
import {
  eventSchema,
  type LockEvent,
  type LocksView,
  locksViewSchema,
  refusalSchema,
  releaseAnswerSchema,
} from './socket-protocol.ts';

export type { LockEvent, LocksView };

const POD_SOCKET = '/run/disklock/sock';

export type AcquireOptions = Readonly<{
  /** One lock to add. Without it, all of the owner's. */
  lock?: string;
  mode?: 'exclusive' | 'shared';
  /** Refuse if anyone has held one of the locks since this state was given. */
  state?: string;
  /** 0 tries once. Without it, the wait lasts until `signal` aborts. */
  timeoutMs?: number;
  signal?: AbortSignal;
}>;

/** disklock answered no. Any other error leaves the outcome unknown: ask `locks()`. */
export class RefusedError extends Error {
  override readonly name = 'RefusedError';
  /** One CamelCase word, such as `StateStale`. */
  readonly reason: string;
  readonly status: number;

  constructor(status: number, reason: string, message: string) {
    super(message);
    this.status = status;
    this.reason = reason;
  }
}

/** Talks to the socket of the pod, or of the `disklock run`, that this process is in. */
export class LockClient {
  readonly #socketPath: string;

  constructor(socketPath: string = process.env.DISKLOCK_SOCKET ?? POD_SOCKET) {
    this.#socketPath = socketPath;
  }

  async locks(signal?: AbortSignal): Promise<LocksView> {
    return locksViewSchema.parse(await json(await this.#open('/v1/locks', undefined, signal)));
  }

  async acquire({ timeoutMs, signal, ...rest }: AcquireOptions = {}): Promise<LocksView> {
    const body = {
      ...rest,
      timeout: timeoutMs === undefined ? undefined : `${Math.ceil(timeoutMs)}ms`,
    };
    return locksViewSchema.parse(await json(await this.#open('/v1/acquire', body, signal)));
  }

  /** Stop writing and sync first. Gives the state. */
  async release(lock?: string): Promise<string> {
    return releaseAnswerSchema.parse(await json(await this.#open('/v1/release', { lock }))).state;
  }

  /** As `release`, for the locks of a live handover. Refused with `HandoverOver` once it is off. */
  async handOver(handover: string): Promise<string> {
    const response = await this.#open('/v1/release', { handover });
    return releaseAnswerSchema.parse(await json(response)).state;
  }

  /** Begins with what is true now. It ends or throws when the sidecar restarts: call it again. */
  async *events(signal?: AbortSignal): AsyncGenerator<LockEvent> {
    const response = await this.#open('/v1/events', undefined, signal);
    let partial = '';
    try {
      // Not readline, which also ends a line at U+2028, and JSON leaves that as it is.
      for await (const chunk of response.setEncoding('utf8')) {
        const lines = (partial + chunk).split('\n');
        partial = lines.pop() ?? '';
        // A later release may have more kinds.
        yield* lines.flatMap((line) => eventSchema.safeParse(JSON.parse(line)).data ?? []);
      }
    } catch (error) {
      signal?.throwIfAborted();
      throw error;
    } finally {
      response.destroy();
    }
  }

  async #open(
    path: string,
    body: object | undefined,
    signal?: AbortSignal,
  ): Promise<IncomingMessage> {
    const options = {
      socketPath: this.#socketPath,
      method: body ? 'POST' : 'GET',
      path,
      agent: false,
      signal,
    };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request(options, resolve)
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
    if (response.statusCode === 200) return response;
    const { reason, message } = refusalSchema.parse(await json(response));
    throw new RefusedError(response.statusCode ?? 0, reason, message);
  }
}
