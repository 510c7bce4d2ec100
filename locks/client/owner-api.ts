import { createServer, type Server, type ServerResponse } from 'node:http';
import type { OwnerStatus } from '../keeper/protocol.ts';

const CONNECTIONS_MAX = 32;
const HEADER_MAX_BYTES = 8 * 1024;
const REQUEST_TIMEOUT_MS = 10_000;

export function sendAnswer(response: ServerResponse, code: number, body: unknown): void {
  response.writeHead(code, { 'content-type': 'application/json' });
  response.end(`${JSON.stringify(body)}\n`);
}

function describe({ phase, reason, message, locks }: OwnerStatus): unknown {
  const held = phase === 'held' || phase === 'failing';
  return { held, phase, reason, message, locks: locks.map((lock) => ({ ...lock, held })) };
}

export type OwnerApi = Readonly<{
  /** Undefined while the keeper cannot be asked, or does not know the owner. */
  status(): OwnerStatus | undefined;
  /** Further routes, by method and path: `POST /v1/gate`. */
  routes?: ReadonlyMap<string, (response: ServerResponse) => void>;
}>;

/** The HTTP server on an owner's socket. It knows one owner, so it cannot reach another's locks. */
export function createOwnerServer(api: OwnerApi): Server {
  const locks = (response: ServerResponse): void => {
    const status = api.status();
    if (status) return sendAnswer(response, 200, describe(status));
    const message = 'The state of the locks is not known just now. Ask again in a second.';
    sendAnswer(response, 503, { reason: 'Unknown', message });
  };
  const routes = new Map([['GET /v1/locks', locks], ...(api.routes ?? [])]);
  const limits = {
    maxHeaderSize: HEADER_MAX_BYTES,
    headersTimeout: REQUEST_TIMEOUT_MS,
    requestTimeout: REQUEST_TIMEOUT_MS,
    requireHostHeader: false,
  };
  const server = createServer(limits, (request, response) => {
    const route = routes.get(`${request.method} ${request.url?.split('?')[0]}`);
    if (route) return route(response);
    const message = 'There is no such route. Try GET /v1/locks.';
    sendAnswer(response, 404, { reason: 'NotFound', message });
  });
  server.maxConnections = CONNECTIONS_MAX;
  return server;
}
