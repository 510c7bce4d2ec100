import * as z from 'zod';
import { DiskLock } from '../crds/disk-lock.ts';
import { LockHandover } from '../crds/lock-handover.ts';
import { LockNode } from '../crds/lock-node.ts';
import { Lockspace } from '../crds/lockspace.ts';
import { API_VERSION } from '../crds/names.ts';

/** A kind of object, and the part of it that a reader wants. The schema drops the rest. */
export type Resource<T> = Readonly<{
  apiVersion: string;
  kind: string;
  plural: string;
  schema: z.ZodType<T>;
}>;

export type Ref = Readonly<{ namespace?: string | undefined; name: string }>;

export const diskLocks: Resource<DiskLock> = {
  apiVersion: API_VERSION,
  kind: 'DiskLock',
  plural: 'disklocks',
  schema: DiskLock,
};

export const lockHandovers: Resource<LockHandover> = {
  apiVersion: API_VERSION,
  kind: 'LockHandover',
  plural: 'lockhandovers',
  schema: LockHandover,
};

export const lockNodes: Resource<LockNode> = {
  apiVersion: API_VERSION,
  kind: 'LockNode',
  plural: 'locknodes',
  schema: LockNode,
};

export const lockspaces: Resource<Lockspace> = {
  apiVersion: API_VERSION,
  kind: 'Lockspace',
  plural: 'lockspaces',
  schema: Lockspace,
};

const Namespace = z.object({
  metadata: z.object({ labels: z.record(z.string(), z.string()).default({}) }),
});
export type Namespace = z.infer<typeof Namespace>;
export const namespaces: Resource<Namespace> = {
  apiVersion: 'v1',
  kind: 'Namespace',
  plural: 'namespaces',
  schema: Namespace,
};

const Claim = z.object({
  spec: z.object({ volumeMode: z.string().optional(), volumeName: z.string().optional() }),
});
export type Claim = z.infer<typeof Claim>;
export const claims: Resource<Claim> = {
  apiVersion: 'v1',
  kind: 'PersistentVolumeClaim',
  plural: 'persistentvolumeclaims',
  schema: Claim,
};

export function podsAs<T>(schema: z.ZodType<T>): Resource<T> {
  return { apiVersion: 'v1', kind: 'Pod', plural: 'pods', schema };
}

/** "namespace/name", or the name alone for a cluster-wide object. */
export function keyOf({ namespace, name }: Ref): string {
  return namespace === undefined ? name : `${namespace}/${name}`;
}

export function refOf(key: string): Ref {
  const slash = key.indexOf('/');
  return slash < 0 ? { name: key } : { namespace: key.slice(0, slash), name: key.slice(slash + 1) };
}

export function pathOf(
  resource: Resource<unknown>,
  ref: Partial<Ref>,
  subresource?: string,
): string {
  const root = resource.apiVersion === 'v1' ? '/api/v1' : `/apis/${resource.apiVersion}`;
  const scope = ref.namespace === undefined ? [] : ['namespaces', ref.namespace];
  const segments = [...scope, resource.plural, ref.name, subresource].filter(
    (it) => it !== undefined,
  );
  return `${root}/${segments.map(encodeURIComponent).join('/')}`;
}
