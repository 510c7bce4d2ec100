// An HTTP server on loopback that misbehaves on demand, as a real API server cannot be made to.
import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { KubeConfig } from '@kubernetes/client-node';
import { onTestFinished } from 'vitest';
import { Client } from '../../kube/client.ts';

export type Seen = Readonly<{
  method: string;
  path: string;
  query: Record<string, string>;
  headers: IncomingHttpHeaders;
  body: unknown;
}>;

export type LoopbackApi = Readonly<{
  client: Client;
  config: KubeConfig;
  requests: Seen[];
  connections: () => number;
}>;

export function send(response: ServerResponse, body: unknown, code = 200): void {
  response.writeHead(code, { 'Content-Type': 'application/json' }).end(JSON.stringify(body));
}

/** Lives until the test ends. */
export async function loopbackApi(
  answer: (request: Seen, response: ServerResponse) => void,
  timeoutMs?: number,
): Promise<LoopbackApi> {
  const requests: Seen[] = [];
  let connections = 0;
  const server = createServer((request, response) => {
    void text(request).then(
      (body) => {
        const url = new URL(request.url ?? '', 'http://loopback');
        const seen: Seen = {
          method: request.method ?? '',
          path: url.pathname,
          query: Object.fromEntries(url.searchParams),
          headers: request.headers,
          body: body === '' ? undefined : JSON.parse(body),
        };
        requests.push(seen);
        answer(seen, response);
      },
      () => response.destroy(),
    );
  }).on('connection', () => connections++);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const config = new KubeConfig();
  const cluster = { name: 'loopback', server: `http://127.0.0.1:${port}`, skipTLSVerify: true };
  config.loadFromClusterAndUser(cluster, { name: 'tester' });
  const client = new Client(config, timeoutMs);
  onTestFinished(() => {
    client.close();
    server.close().closeAllConnections();
  });
  return { client, config, requests, connections: () => connections };
}

/** Runs a loop until the test ends, or until the function that this returns is called. */
export function runInTest(run: (signal: AbortSignal) => Promise<void>): () => Promise<void> {
  const controller = new AbortController();
  const running = run(controller.signal);
  const stop = (): Promise<void> => {
    controller.abort();
    return running;
  };
  onTestFinished(stop);
  return stop;
}
