import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { ApiError } from './api-error.ts';
import { pause } from './waiting.ts';

export type Call = Readonly<{
  method: 'GET' | 'POST' | 'PATCH' | 'DELETE';
  path: string;
  query?: Readonly<Record<string, string | undefined>>;
  body?: unknown;
  contentType?: string;
  /** Its 429 is an answer, and no sign of overload. */
  triesOnce?: boolean;
}>;

/** Where the API server is, and who we are to it. The library's KubeConfig is one. */
export interface Access {
  getCurrentCluster(): Readonly<{ server: string; proxyUrl?: string }> | null;
  applyToHTTPSOptions(options: https.RequestOptions): Promise<void>;
}

const THROTTLED_RETRIES_MAX = 5;

/**
 * HTTP to the API server. Credentials are taken afresh for each request, so that rotated tokens are
 * used. The connections are ours, because the library's are never reused.
 */
export class Transport {
  readonly #access: Access;
  readonly #server: string;
  readonly #protocol: typeof http | typeof https;
  readonly #agent: http.Agent;

  constructor(access: Access) {
    this.#access = access;
    this.#server = access.getCurrentCluster()?.server.replace(/\/+$/, '') ?? '';
    this.#protocol = this.#server.startsWith('http:') ? http : https;
    // Idle connections are dropped before a load balancer would drop them silently.
    this.#agent = new this.#protocol.Agent({ keepAlive: true, timeout: 25_000 });
  }

  /** Resolves with a successful response whose body is unread. Throws an ApiError for any other. */
  async open(call: Call, signal: AbortSignal): Promise<http.IncomingMessage> {
    for (let retries = 0; ; retries++) {
      const response = await this.#send(call, signal);
      const code = response.statusCode ?? 0;
      if (code >= 200 && code < 300) return response;
      const error = new ApiError(code, await text(response));
      if (code !== 429 || call.triesOnce || retries === THROTTLED_RETRIES_MAX) throw error;
      const seconds = Number(response.headers['retry-after']);
      await pause((Number.isFinite(seconds) ? Math.min(seconds, 60) : 1) * 1000, signal);
      if (signal.aborted) throw error;
    }
  }

  close(): void {
    this.#agent.destroy();
  }

  async #send(call: Call, signal: AbortSignal): Promise<http.IncomingMessage> {
    const url = new URL(this.#server + call.path);
    for (const [name, value] of Object.entries(call.query ?? {})) {
      if (value !== undefined) url.searchParams.set(name, value);
    }
    const body = call.body === undefined ? undefined : Buffer.from(JSON.stringify(call.body));
    const options: https.RequestOptions = {
      method: call.method,
      signal,
      headers: {
        Accept: 'application/json',
        'User-Agent': 'disklock',
        ...(body && {
          'Content-Type': call.contentType ?? 'application/json',
          'Content-Length': body.length,
        }),
      },
    };
    await this.#access.applyToHTTPSOptions(options);
    if (!this.#access.getCurrentCluster()?.proxyUrl) options.agent = this.#agent;
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      this.#protocol.request(url, options, resolve).on('error', reject).end(body);
    });
  }
}
