// Reads from the API server without starting kubectl, which is too costly to poll with.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { Agent, get, type RequestOptions } from 'node:https';
import { text } from 'node:stream/consumers';
import type * as k8s from '@kubernetes/client-node';
import { parse } from 'yaml';
import type { DiskLock } from '../../crds/disk-lock.ts';
import type { LockNode } from '../../crds/lock-node.ts';
import type { Lockspace } from '../../crds/lockspace.ts';

/** Objects come as plain JSON, so their times are strings, whatever these types say. */
export type Resources = {
  pods: k8s.V1Pod;
  nodes: k8s.V1Node;
  events: k8s.CoreV1Event;
  serviceaccounts: k8s.V1ServiceAccount;
  persistentvolumeclaims: k8s.V1PersistentVolumeClaim;
  deployments: k8s.V1Deployment;
  daemonsets: k8s.V1DaemonSet;
  disklocks: DiskLock;
  locknodes: LockNode;
  lockspaces: Lockspace;
};
export type Resource = keyof Resources;

const GROUPS: Readonly<Record<Resource, string>> = {
  pods: 'api/v1',
  nodes: 'api/v1',
  events: 'api/v1',
  serviceaccounts: 'api/v1',
  persistentvolumeclaims: 'api/v1',
  deployments: 'apis/apps/v1',
  daemonsets: 'apis/apps/v1',
  disklocks: 'apis/disklock.io/v1alpha1',
  locknodes: 'apis/disklock.io/v1alpha1',
  lockspaces: 'apis/disklock.io/v1alpha1',
};

type Kubeconfig = {
  clusters: [{ cluster: { server: string; 'certificate-authority-data': string } }];
  users: [{ user: { 'client-certificate-data': string; 'client-key-data': string } }];
};

export function pathOf(resource: Resource, namespace: string | undefined): string {
  return `/${GROUPS[resource]}${namespace ? `/namespaces/${namespace}` : ''}/${resource}`;
}

/** Gives a function that GETs a path, and answers undefined for what does not exist. */
export function apiReader(kubeconfig: string): (path: string) => Promise<unknown> {
  const { clusters, users } = parse(readFileSync(kubeconfig, 'utf8')) as Kubeconfig;
  const [{ cluster }] = clusters;
  const [{ user }] = users;
  const agent = new Agent({
    keepAlive: true,
    ca: Buffer.from(cluster['certificate-authority-data'], 'base64'),
    cert: Buffer.from(user['client-certificate-data'], 'base64'),
    key: Buffer.from(user['client-key-data'], 'base64'),
  });
  return async (path) => {
    const options: RequestOptions = { agent, signal: AbortSignal.timeout(30_000) };
    const request = get(cluster.server + path, options);
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    const body = await text(response);
    if (response.statusCode === 404) return undefined;
    if (response.statusCode !== 200) throw new Error(`GET ${path}: ${body}`);
    return JSON.parse(body) as unknown;
  };
}
