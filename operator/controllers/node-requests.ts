import type { BreakRequest, HostBoot, LockNode, LockNodeSpec } from '../../crds/lock-node.ts';
import { MOUNTED_WITHOUT_LOCK } from '../../crds/names.ts';
import { keyOf } from '../../kube/resources.ts';
import { allLocksOf, reportsOf } from './caches.ts';

export type KnownHost = Readonly<{
  bootId: string | undefined;
  endedBootIds: readonly string[];
  outOfService: boolean;
}>;

export type Knowledge = Readonly<{
  /** The nodes that report this host id. More than one means machines cloned with their id. */
  hostsWithId: (hostId: string) => KnownHost[];
  breakOf: (lockKey: string) => Pick<BreakRequest, 'token' | 'revoke'> | undefined;
}>;

/**
 * A node's earlier boots, once nothing of them is left. Its kubelet brings back the mounts of pods
 * with acquire: BeforeMount, and a successor must wait until those are gone again.
 */
export function endedBootsOf(lockNode: LockNode | undefined): readonly string[] {
  const isRemounted = reportsOf(lockNode).some(
    ({ state, reason, attempt }) =>
      (state === 'Waiting' && reason === MOUNTED_WITHOUT_LOCK) ||
      (state === 'Fencing' && attempt !== undefined),
  );
  return isRemounted ? [] : (lockNode?.status?.endedBootIds ?? []);
}

/** What one node's sidecar needs to hear, in a stable order. */
export function nodeRequests(lockNode: LockNode, knowledge: Knowledge): LockNodeSpec {
  const stoppedHosts = new Map<string, HostBoot>();
  const breaks = new Map<string, LockNodeSpec['breaks'][number]>();
  for (const report of reportsOf(lockNode)) {
    const { namespace } = report;
    for (const { name, heldBy } of allLocksOf(report)) {
      const key = keyOf({ namespace, name });
      const order = knowledge.breakOf(key);
      if (order) breaks.set(key, { namespace, name, ...order });
      for (const { hostId, bootId } of heldBy) {
        if (!hasStopped(bootId, knowledge.hostsWithId(hostId))) continue;
        stoppedHosts.set(`${hostId} ${bootId}`, { hostId, bootId });
      }
    }
  }
  return { stoppedHosts: sortedValues(stoppedHosts), breaks: sortedValues(breaks) };
}

/**
 * Only a later boot or an administrator's taint shows that a host can write no more. A Node that
 * is not ready, or is gone, shows nothing; and any node still in that boot has a veto.
 */
function hasStopped(bootId: string, hosts: readonly KnownHost[]): boolean {
  const inThatBoot = hosts.filter((host) => host.bootId === bootId);
  if (inThatBoot.length > 0) return inThatBoot.every((host) => host.outOfService);
  return hosts.some((host) => host.endedBootIds.includes(bootId));
}

function sortedValues<T>(map: ReadonlyMap<string, T>): T[] {
  return [...map].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, value]) => value);
}
