import { once } from 'node:events';
import { createServer, type Server } from 'node:http';

export type Probes = Readonly<{ live: () => boolean; ready: () => boolean }>;

/** Serves the kubelet's probes, /healthz and /readyz. */
export async function serveHealth(port: number, probes: Probes, host?: string): Promise<Server> {
  const routes = new Map([
    ['/healthz', probes.live],
    ['/readyz', probes.ready],
  ]);
  const server = createServer((request, response) => {
    const probe = routes.get(request.url ?? '');
    if (probe === undefined) response.writeHead(404).end();
    else if (probe()) response.end('ok\n');
    else response.writeHead(503).end('not ok\n');
  });
  await once(server.listen(port, host), 'listening');
  return server;
}
