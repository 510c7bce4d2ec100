import {
  type DiskLock,
  type DiskLockStatus,
  guardsWholeClaim,
  STATUS_LIST_MAX,
} from '../../crds/disk-lock.ts';
import { LOCKS_ANNOTATION } from '../../crds/names.ts';
import { diskLocks, keyOf } from '../../kube/resources.ts';
import { pods } from './cached-pod.ts';
import type { ClaimUser } from './claim-users.ts';
import type { Context } from './context.ts';
import type { Notice } from './events.ts';
import { listed } from './wording.ts';

type Unlocked = Pick<DiskLockStatus, 'unlockedPods' | 'unlockedPodCount'>;

/**
 * The pods that list the lock's claim without asking for the lock, as the chart's policies judge new
 * ones. While `users` is not known, the status stays as it is.
 */
export function unlockedStatus(
  { metadata, spec, status }: DiskLock,
  users: readonly ClaimUser[] | undefined,
  findLock: (key: string) => DiskLock | undefined,
): Unlocked {
  if (spec.unlockedPods === 'Allow') return {};
  if (users === undefined) {
    const { unlockedPods, unlockedPodCount } = status ?? {};
    return unlockedPods && unlockedPodCount ? { unlockedPods, unlockedPodCount } : {};
  }
  // Pods that each lock their own file of one claim must all mount that claim.
  const isEnough = (name: string): boolean =>
    guardsWholeClaim(spec)
      ? name === metadata.name
      : findLock(keyOf({ namespace: metadata.namespace, name }))?.spec.claimName === spec.claimName;
  const unlocked = users
    .filter(({ locks }) => !locks.some(isEnough))
    .map(({ party }) => party)
    .sort((a, b) => (a.pod < b.pod ? -1 : 1));
  if (unlocked.length === 0) return {};
  return { unlockedPods: unlocked.slice(0, STATUS_LIST_MAX), unlockedPodCount: unlocked.length };
}

/** Warns of the pods that are new in the lock's status: on each of them, and once on the lock. */
export async function announceUnlocked(
  { events }: Context,
  { metadata, spec, status }: DiskLock,
  before: Unlocked | undefined,
): Promise<void> {
  const known = new Set(before?.unlockedPods?.map(({ uid }) => uid));
  const found = status?.unlockedPods?.filter(({ uid }) => !known.has(uid)) ?? [];
  if (found.length === 0) return;
  const notice = (names: string[]): Notice => ({
    type: 'Warning',
    reason: 'UnlockedPod',
    message: `The claim "${spec.claimName}" is used by ${listed(names)} without the DiskLock "${metadata.name}", so the holder may not be the only writer. Create the pod with the annotation ${LOCKS_ANNOTATION}: ${metadata.name}, or set the DiskLock's unlockedPods to Allow.`,
  });
  const names = found.map(({ pod }) => pod);
  await events.record(diskLocks, metadata, notice(names), metadata.resourceVersion);
  const { namespace } = metadata;
  await Promise.all(
    found.map(({ pod, uid }) =>
      events.record(pods, { namespace, name: pod, uid }, notice([pod]), metadata.uid),
    ),
  );
}
