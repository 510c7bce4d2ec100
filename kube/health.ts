import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { register } from 'prom-client';

export type Probes = Readonly<{
  live: () => boolean;
  ready: () => boolean;
  metrics?: () => Promise<string>;
}>;

/** Serves the kubelet's probes, /healthz and /readyz, and Prometheus's /metrics. */
export async function serveHealth(port: number, probes: Probes, host?: string): Promise<Server> {
  const routes = new Map([
    ['/healthz', probes.live],
    ['/readyz', probes.ready],
  ]);
  const server = createServer((request, response) => {
    const path = request.url?.split('?')[0] ?? '';
    const probe = routes.get(path);
    if (path === '/metrics') {
      (probes.metrics?.() ?? register.metrics()).then(
        (text) => response.writeHead(200, { 'Content-Type': register.contentType }).end(text),
        () => response.writeHead(500).end(),
      );
    } else if (probe === undefined) response.writeHead(404).end();
    else if (probe()) response.end('ok\n');
    else response.writeHead(503).end('not ok\n');
  });
  await once(server.listen(port, host), 'listening');
  return server;
}
