import { isDeepStrictEqual } from 'node:util';
import {
  type HandoverParty,
  hasFinished,
  type LockHandover,
  type LockHandoverStatus,
} from '../../../crds/lock-handover.ts';
import { stamp } from '../../../crds/meta.ts';
import { hasCode } from '../../../kube/api-error.ts';
import { keyOf, lockHandovers } from '../../../kube/resources.ts';
import { countHandover } from '../../metrics.ts';
import type { Context } from '../context.ts';
import { safeMessage, safeReason } from '../wording.ts';
import type { Judgement, Side } from './facts.ts';
import { firstStatus, judgeHandover } from './judge.ts';
import { wholePods } from './pods.ts';

/** For timeouts, and for a disruption budget, which we do not watch. */
const LOOK_AGAIN_MS = 1_000;
const READY = { Succeeded: 'True', Failed: 'False' } as Readonly<Record<string, 'True' | 'False'>>;

/** Takes one step of a LockHandover. All that it knows is in the status. Returns when to come back. */
export async function reconcileHandover(
  context: Context,
  key: string,
  signal: AbortSignal,
): Promise<number | undefined> {
  const { caches } = context;
  const handover = caches.handovers.get(key);
  if (handover === undefined || hasFinished(handover)) return undefined;
  const { namespace } = handover.metadata;
  const { from, to } = handover.spec;
  const [source, target] = await Promise.all([
    sideOf(context, { namespace, name: from }, handover.status?.source, signal),
    sideOf(context, { namespace, name: to }, handover.status?.target, signal),
  ]);
  const rival = [from, to]
    .flatMap((name) => caches.handoversOfPod(keyOf({ namespace, name })))
    .map((other) => caches.handovers.get(other))
    .find((other) => other !== handover && other?.status?.source)?.metadata.name;
  const judged = judgeHandover({ handover, source, target, rival, nowMs: Date.now() });
  // An eviction waits for the status that announces it, so that a stale cache cannot cause one.
  const isDue = judged.progress.phase === handover.status?.phase;
  const hindrance = isDue ? await act(context, judged, { source, target }, signal) : undefined;
  await publish(context, handover, { ...judged, ...hindrance }, signal);
  return LOOK_AGAIN_MS;
}

async function sideOf(
  { client, caches }: Context,
  ref: Readonly<{ namespace: string; name: string }>,
  party: HandoverParty | undefined,
  signal: AbortSignal,
): Promise<Side> {
  const found = await client.get(wholePods, ref, signal);
  const uid = party?.uid ?? found?.metadata.uid;
  const node = party?.node ?? found?.spec.nodeName;
  const [sighting] = caches.sightings(node === undefined ? [] : [node], (it) => it.uid === uid);
  const pod = found?.metadata.uid === uid ? found : undefined;
  return { pod, report: sighting?.pod, isReachable: sighting?.reachable ?? false };
}

async function act(
  { client }: Context,
  { action }: Judgement,
  { source, target }: Readonly<Record<'source' | 'target', Side>>,
  signal: AbortSignal,
): Promise<Partial<Judgement> | undefined> {
  if (!action || !source.pod || !target.pod) return undefined;
  const [from, to] = [source.pod.metadata, target.pod.metadata];
  try {
    if (action.kind === 'evict') await client.evict(wholePods, from, signal);
    else {
      const body = { metadata: { uid: to.uid }, spec: { ephemeralContainers: action.containers } };
      await client.patch(
        wholePods,
        to,
        { type: 'strategic', subresource: 'ephemeralcontainers', body },
        signal,
      );
    }
    return undefined;
  } catch (error) {
    if (!hasCode(error, 400, 403, 422, 429, 500)) throw error;
    const isStalled = true;
    if (action.kind === 'pull') {
      return {
        reason: 'ImageUnavailable',
        message: `Cannot add the container that pulls the images of ${to.name}: ${error.message}`,
        isStalled,
      };
    }
    const remedy = hasCode(error, 429)
      ? 'A lone holder needs a PodDisruptionBudget that lets one pod go; or delete the pod.'
      : 'Delete the pod to go on.';
    return {
      reason: 'EvictionRefused',
      message: `Cannot evict ${from.name}: ${error.message} ${remedy}`,
      isStalled,
    };
  }
}

async function publish(
  { client, events, caches }: Context,
  handover: LockHandover,
  judged: Judgement,
  signal: AbortSignal,
): Promise<void> {
  const before = handover.status ?? firstStatus(handover);
  const { progress, isStalled } = judged;
  const [reason, message] = [safeReason(judged.reason, 'Failed'), safeMessage(judged.message)];
  const now = new Date();
  const isNewPhase =
    progress.phase !== before.phase || Boolean(progress.calledOff) !== Boolean(before.calledOff);
  const observedGeneration = handover.metadata.generation ?? 0;
  const ready = stamp(
    { type: 'Ready', status: READY[progress.phase] ?? 'Unknown', reason, message },
    before.conditions,
    now,
  );
  const status: LockHandoverStatus = {
    ...progress,
    since: isNewPhase ? now.toISOString() : before.since,
    observedGeneration,
    conditions: [{ ...ready, observedGeneration }],
  };
  if (isDeepStrictEqual(JSON.parse(JSON.stringify(status)), handover.status)) return;
  const { metadata } = handover;
  await client.setStatus(lockHandovers, metadata, status, signal);
  if (progress.phase === 'Succeeded' || progress.phase === 'Failed') {
    const durationMs = now.getTime() - Date.parse(metadata.creationTimestamp);
    countHandover({ mode: handover.spec.mode, outcome: progress.phase, durationMs });
  }
  if (!isStalled && progress.phase === before.phase) return;
  const type = isStalled || progress.phase === 'Failed' ? 'Warning' : 'Normal';
  await events.record(lockHandovers, metadata, { type, reason, message }, '');
  // Whoever wonders about a rollout looks at its pod.
  const target = caches.pods.get(keyOf({ namespace: metadata.namespace, name: handover.spec.to }));
  if (type === 'Normal' || !target) return;
  const notice = { type, reason, message: `LockHandover ${metadata.name}: ${message}` } as const;
  await events.record(wholePods, target.metadata, notice, '');
}
