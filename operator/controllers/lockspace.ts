import { isDeepStrictEqual } from 'node:util';
import type { DiskLock } from '../../crds/disk-lock.ts';
import { selects } from '../../crds/label-selector.ts';
import type { Lockspace } from '../../crds/lockspace.ts';
import { IN_USE_FINALIZER } from '../../crds/names.ts';
import { keyOf, lockspaces } from '../../kube/resources.ts';
import type { Context } from './context.ts';
import { type LockspaceFacts, lockspaceStatus } from './lockspace-status.ts';
import { daemonSets, DIGEST_ANNOTATION, volumeDaemonSets } from './volume-pods.ts';

/** Keeps one Lockspace's pods, finalizer and status. Its pods go with it, as it owns them. */
export async function reconcileLockspace(
  context: Context,
  name: string,
  signal: AbortSignal,
): Promise<void> {
  const { client, caches } = context;
  let lockspace = caches.lockspaces.get(name);
  if (lockspace === undefined) return;
  const locks = caches.locks.values().filter(({ spec }) => spec.lockspace === name);
  const facts = factsOf(context, lockspace, locks);

  // An idle Lockspace has no finalizer, so it can be deleted with the operator gone.
  const deleting = lockspace.metadata.deletionTimestamp !== undefined;
  const wanted = locks.some(({ metadata }) => metadata.finalizers?.includes(IN_USE_FINALIZER));
  const inUse = facts.holders.length > 0 || (wanted && !deleting);
  const { finalizers = [], resourceVersion } = lockspace.metadata;
  if (inUse !== finalizers.includes(IN_USE_FINALIZER) && !(inUse && deleting)) {
    const others = finalizers.filter((it) => it !== IN_USE_FINALIZER);
    const metadata = {
      resourceVersion,
      finalizers: inUse ? [...others, IN_USE_FINALIZER] : others,
    };
    lockspace = await client.patch(
      lockspaces,
      { name },
      { type: 'merge', body: { metadata } },
      signal,
    );
  }
  if (deleting && !inUse) return;

  const status = lockspaceStatus(lockspace, facts, new Date());
  if (!isDeepStrictEqual(status, lockspace.status)) {
    await client.setStatus(lockspaces, lockspace.metadata, status, signal);
  }
  if (!deleting) await keepPods(context, lockspace, signal);
}

async function keepPods(
  { client, caches, settings }: Context,
  lockspace: Lockspace,
  signal: AbortSignal,
): Promise<void> {
  for (const { digest, body, ...ref } of volumeDaemonSets(lockspace, settings)) {
    const current = caches.daemonSets.get(keyOf(ref));
    if (current?.metadata.annotations?.[DIGEST_ANNOTATION] === digest) continue;
    await client.patch(daemonSets, ref, { type: 'apply', body }, signal);
  }
}

function factsOf(
  context: Context,
  lockspace: Lockspace,
  locks: readonly DiskLock[],
): LockspaceFacts {
  const { caches, settings } = context;
  const { metadata, spec } = lockspace;
  const { namespace } = settings;
  const nodes = caches.lockNodes
    .keys()
    .toSorted()
    .flatMap((name) => {
      const [node, status] = [caches.nodes.get(name), caches.lockNodes.get(name)?.status];
      if (status === undefined) return [];
      return {
        name,
        isSelected: node !== undefined && selects({ matchLabels: spec.nodeSelector }, node.labels),
        isReachable: node !== undefined && node.ready && !node.outOfService,
        report: status.lockspaces?.find(({ uid }) => uid === metadata.uid),
      };
    });
  const holders = locks.flatMap((lock) =>
    (lock.status?.holders ?? [])
      .filter(({ external }) => !external)
      .map(({ pod, node }) => ({ pod: `${lock.metadata.namespace}/${pod}`, node })),
  );
  const claimTroubles = spec.volumes.flatMap(({ claimName: name }) => {
    if (name === undefined) return [];
    const claim = caches.claims.get(keyOf({ namespace, name }));
    if (claim === undefined)
      return `There is no claim ${name} in the namespace ${namespace}. Create it.`;
    if (claim.spec.volumeMode !== 'Block') return [];
    return `The claim ${name} is a raw block device, and a Lockspace keeps files. Use volumeMode: Filesystem.`;
  });
  const distinct = new Map(holders.map((it) => [it.pod, it]));
  return {
    nodes,
    holders: [...distinct.values()].sort((a, b) => (a.pod < b.pod ? -1 : 1)),
    claimTroubles,
  };
}
