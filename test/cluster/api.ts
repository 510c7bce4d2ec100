// Calls the API server without starting kubectl, which is too costly to do all the time.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { Agent, request, type RequestOptions } from 'node:https';
import { text } from 'node:stream/consumers';
import type * as k8s from '@kubernetes/client-node';
import { parse } from 'yaml';
import type { DiskLock } from '../../crds/disk-lock.ts';
import type { LockHandover } from '../../crds/lock-handover.ts';
import type { LockNode } from '../../crds/lock-node.ts';
import type { Lockspace } from '../../crds/lockspace.ts';

/** Objects come as plain JSON, so their times are strings, whatever these types say. */
export type Resources = {
  pods: k8s.V1Pod;
  nodes: k8s.V1Node;
  namespaces: k8s.V1Namespace;
  persistentvolumes: k8s.V1PersistentVolume;
  events: k8s.CoreV1Event;
  serviceaccounts: k8s.V1ServiceAccount;
  persistentvolumeclaims: k8s.V1PersistentVolumeClaim;
  deployments: k8s.V1Deployment;
  daemonsets: k8s.V1DaemonSet;
  disklocks: DiskLock;
  lockhandovers: LockHandover;
  locknodes: LockNode;
  lockspaces: Lockspace;
};
export type Resource = keyof Resources;

const GROUPS: Readonly<Record<Resource, string>> = {
  pods: 'api/v1',
  nodes: 'api/v1',
  namespaces: 'api/v1',
  persistentvolumes: 'api/v1',
  events: 'api/v1',
  serviceaccounts: 'api/v1',
  persistentvolumeclaims: 'api/v1',
  deployments: 'apis/apps/v1',
  daemonsets: 'apis/apps/v1',
  disklocks: 'apis/disklock.io/v1alpha1',
  lockhandovers: 'apis/disklock.io/v1alpha1',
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

/** Gives the answer's text, or undefined if a GET finds nothing. A PATCH is a server-side apply. */
export type Api = (
  method: 'GET' | 'PATCH' | 'DELETE',
  path: string,
  body?: object,
) => Promise<string | undefined>;

export function apiOf(kubeconfig: string): Api {
  const { clusters, users } = parse(readFileSync(kubeconfig, 'utf8')) as Kubeconfig;
  const [{ cluster }] = clusters;
  const [{ user }] = users;
  const agent = new Agent({
    keepAlive: true,
    ca: Buffer.from(cluster['certificate-authority-data'], 'base64'),
    cert: Buffer.from(user['client-certificate-data'], 'base64'),
    key: Buffer.from(user['client-key-data'], 'base64'),
  });
  return async (method, path, body) => {
    const headers = body && { 'content-type': 'application/apply-patch+yaml' };
    const options: RequestOptions = { agent, method, headers, signal: AbortSignal.timeout(60_000) };
    const sent = request(cluster.server + path, options).end(body && JSON.stringify(body));
    const [response] = (await once(sent, 'response')) as [IncomingMessage];
    const answer = await text(response);
    const { statusCode = 500 } = response;
    if (statusCode === 404 && method === 'GET') return undefined;
    if (statusCode >= 300) throw new Error(`${method} ${path}: ${answer.replaceAll('\\"', '"')}`);
    return answer;
  };
}
