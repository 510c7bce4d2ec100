import { stamp } from '../../crds/meta.ts';
import { HELD_CONDITION, LOCKS_ANNOTATION } from '../../crds/names.ts';
import { diskLocks, keyOf, refOf } from '../../kube/resources.ts';
import { lockKeysOf, type Pod, pods, type Sighting } from './caches.ts';
import type { Context } from './context.ts';
import type { Notice } from './events.ts';
import { judgePod } from './pod-verdict.ts';

/** Shows a node's report on the pod it is about, and deletes the pod once it is fenced. */
export async function reconcilePod(
  context: Context,
  key: string,
  signal: AbortSignal,
): Promise<void> {
  const { client, caches } = context;
  const sightings = caches.sightings(caches.nodesReportingPod(key), (it) => keyOf(it) === key);
  for (const sighting of sightings) {
    if (sighting.pod.state === 'Fenced') await noteFenceOnLocks(context, sighting);
  }
  // A pod that lost our label is not in the cache, but is as locked as before.
  const pod = caches.pods.get(key) ?? (await client.get(pods, refOf(key), signal));
  if (pod?.metadata.annotations?.[LOCKS_ANNOTATION] === undefined) return;
  // A node's word counts only for its own pods, and never for a successor of the same name.
  const sighting = sightings.find(
    (it) => it.pod.uid === pod.metadata.uid && it.node === pod.spec.nodeName,
  );
  if (sighting?.pod.state === 'Fenced') {
    await context.events.record(pods, pod.metadata, fenceNotice(sighting), pod.metadata.uid);
    if (pod.metadata.deletionTimestamp === undefined) {
      // The deletion brings us back here, to set the condition on a pod that lingers.
      await client.delete(pods, pod.metadata, { uid: pod.metadata.uid }, signal);
      return;
    }
  }
  await updateCondition(context, pod, sighting, signal);
}

async function updateCondition(
  { client, caches, events }: Context,
  pod: Pod,
  sighting: Sighting | undefined,
  signal: AbortSignal,
): Promise<void> {
  const nodeReports = caches.lockNodes.get(pod.spec.nodeName ?? '')?.status !== undefined;
  const judged = judgePod(pod, sighting, nodeReports);
  if (judged === undefined) return;
  const { status, reason, message } = judged.verdict;
  const current = pod.status.conditions.find(({ type }) => type === HELD_CONDITION);
  if (
    current?.status === status &&
    current.reason === reason &&
    (current.message ?? '') === message
  ) {
    return;
  }
  const { resourceVersion } = pod.metadata;
  const conditions = [stamp(judged.verdict, pod.status.conditions, new Date())];
  const body = { metadata: { resourceVersion }, status: { conditions } };
  await client.patch(
    pods,
    pod.metadata,
    { type: 'strategic', subresource: 'status', body },
    signal,
  );
  if (judged.announce === undefined) return;
  await events.record(
    pods,
    pod.metadata,
    { type: judged.announce, reason, message },
    resourceVersion,
  );
}

/** The pod is about to go, or has gone, so its locks are where people will look. */
async function noteFenceOnLocks({ caches, events }: Context, sighting: Sighting): Promise<void> {
  for (const key of lockKeysOf(sighting.pod)) {
    const lock = caches.locks.get(key);
    if (lock === undefined) continue;
    await events.record(diskLocks, lock.metadata, fenceNotice(sighting), sighting.pod.uid);
  }
}

function fenceNotice({ node, pod }: Sighting): Notice {
  const message = `${pod.name} on ${node} was fenced and can never run again, so it is deleted. ${pod.message || pod.reason}`;
  return { type: 'Warning', reason: 'Fenced', message };
}
