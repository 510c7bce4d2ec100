import { existsSync } from 'node:fs';
import type { ClusterFlags } from './cluster/flags.ts';
import type { LockspaceFlags } from './host/lockspace-options.ts';

/** As kubectl names one: `disklock.disklock.io/data`, `dlock/data`. */
const WITH_KIND = /^(disklocks?|dlock)(\.disklock\.io)?\/[^/]+$/;

/** Whether a PATH|LOCK argument means a DiskLock in a cluster. If not, it is a path on this host. */
export function namesDiskLock(
  name: string,
  { lockspace, key, namespace, context, kubeconfig }: ClusterFlags & LockspaceFlags,
  exists: (path: string) => boolean = existsSync,
): boolean {
  if ((lockspace ?? key) !== undefined) return false;
  if ((namespace ?? context ?? kubeconfig) !== undefined) return true;
  return (WITH_KIND.test(name) || !name.includes('/')) && !exists(name);
}
