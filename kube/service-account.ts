import { readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { InputError } from '../crds/input-error.ts';
import type { Access } from './transport.ts';

const MOUNTED_AT = '/var/run/secrets/kubernetes.io/serviceaccount';

/**
 * The API server as a pod reaches it. The library's KubeConfig can do this too, but brings 3 MB of
 * code, which every node would keep in memory.
 */
export function serviceAccount(env: NodeJS.ProcessEnv, folder: string = MOUNTED_AT): Access {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port } = env;
  if (!host || !port) {
    throw new InputError(
      'KUBERNETES_SERVICE_HOST or KUBERNETES_SERVICE_PORT is not set.',
      'Run this program in a pod, as the chart does.',
    );
  }
  const cluster = { server: `https://${isIPv6(host) ? `[${host}]` : host}:${port}` };
  const read = (name: string): string => readFileSync(`${folder}/${name}`, 'utf8').trim();
  return {
    getCurrentCluster: () => cluster,
    async applyToHTTPSOptions(options) {
      // The kubelet replaces both files while we run. They are in memory, so reading is cheap.
      options.ca = read('ca.crt');
      Object.assign((options.headers ??= {}), { Authorization: `Bearer ${read('token')}` });
    },
  };
}
