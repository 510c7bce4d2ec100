import { isDeepStrictEqual } from 'node:util';
import { lockNodes } from '../../kube/resources.ts';
import { type Caches, reportsOf } from './caches.ts';
import type { Context } from './context.ts';
import { requestOf } from './handover/requests.ts';
import { endedBootsOf, type Knowledge, nodeRequests } from './node-requests.ts';

/** Keeps a LockNode for each Node, and the operator's requests in it. */
export async function reconcileLockNode(
  { client, caches }: Context,
  name: string,
  signal: AbortSignal,
): Promise<void> {
  const nodeExists = caches.nodes.get(name) !== undefined;
  const lockNode = caches.lockNodes.get(name);
  if (lockNode === undefined) {
    if (nodeExists) await client.create(lockNodes, { metadata: { name }, spec: {} }, signal);
    return;
  }
  const { uid, resourceVersion } = lockNode.metadata;
  // A Node that vanishes frees nothing, so its report stays for as long as it names a holder.
  const idle = reportsOf(lockNode).every(({ state }) =>
    ['Waiting', 'Unlocked', 'Fenced'].includes(state),
  );
  if (!nodeExists && idle) {
    await client.delete(lockNodes, { name }, { uid, resourceVersion }, signal);
    return;
  }
  const keys = [...new Set(caches.handoversOfNode(name))].toSorted();
  const handovers = keys.flatMap((key) => requestOf(caches.handovers.get(key)));
  const spec = { ...nodeRequests(lockNode, knowledgeOf(caches)), handovers };
  if (isDeepStrictEqual(spec, { handovers: [], ...lockNode.spec })) return;
  const body = { metadata: { resourceVersion }, spec };
  await client.patch(lockNodes, { name }, { type: 'merge', body }, signal);
}

function knowledgeOf(caches: Caches): Knowledge {
  return {
    breakOf: (lockKey) => {
      const { breakToken: token, revoke } = caches.locks.get(lockKey)?.status ?? {};
      return token === undefined ? undefined : { token, ...(revoke && { revoke }) };
    },
    hostsWithId: (hostId) =>
      caches.nodesOfHost(hostId).map((name) => {
        const lockNode = caches.lockNodes.get(name);
        return {
          bootId: lockNode?.status?.bootId,
          endedBootIds: endedBootsOf(lockNode),
          outOfService: caches.nodes.get(name)?.outOfService ?? false,
        };
      }),
  };
}
