import type { z } from 'zod';
import { DiskLock } from '../crds/disk-lock.ts';
import { LockNode } from '../crds/lock-node.ts';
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

export const lockNodes: Resource<LockNode> = {
  apiVersion: API_VERSION,
  kind: 'LockNode',
  plural: 'locknodes',
  schema: LockNode,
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
