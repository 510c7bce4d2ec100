import { parseDurationMs } from '../../../crds/duration.ts';
import type { LockHandover, LockHandoverStatus } from '../../../crds/lock-handover.ts';
import { GATE_CONTAINER } from '../../../crds/names.ts';
import { listed } from '../wording.ts';
import {
  type Facts,
  holds,
  isFenced,
  isRunning,
  type Judgement,
  partyOf,
  type Progress,
  type Why,
} from './facts.ts';
import { imagesOf } from './images.ts';
import { pair } from './pair.ts';
import { isLeaving } from './pods.ts';

/** How long the nodes have to put things back, once a handover is called off. */
const RETURN_MAX_MS = 30_000;

/** The one step that the handover can take now. It is made from current facts, so it can be made again. */
export function judgeHandover(facts: Facts): Judgement {
  const { handover, nowMs } = facts;
  const {
    conditions: _,
    observedGeneration: __,
    since,
    ...progress
  } = handover.status ?? firstStatus(handover);
  const timeoutMs = parseDurationMs(handover.spec.timeout);
  const waitedMs = nowMs - Date.parse(since);
  if (progress.locks.length > 0 && hasArrived(facts, progress.locks)) {
    const message = `${handover.spec.to} holds ${listed(progress.locks)}.`;
    return { progress: { ...progress, phase: 'Succeeded' }, reason: 'Succeeded', message };
  }
  const { calledOff } = progress;
  if (calledOff) return windUp(facts, progress, calledOff, waitedMs > RETURN_MAX_MS);
  const next = progress.source ? advance(facts, progress) : pair(facts, progress);
  if (next.progress && (next.progress.phase !== progress.phase || waitedMs <= timeoutMs))
    return next;
  const message = `It was still ${progress.phase} after ${handover.spec.timeout}. ${next.message}`;
  const why = next.progress ? { reason: 'TimedOut', message } : next;
  return windUp(facts, { ...progress, calledOff: why }, why, false);
}

export function firstStatus({ metadata }: LockHandover): LockHandoverStatus {
  return { phase: 'Pending', since: metadata.creationTimestamp, locks: [], conditions: [] };
}

function hasArrived({ handover, target }: Facts, locks: readonly string[]): boolean {
  if (holds(target, locks)) return true;
  // It may have run and ended between two reports. An incoming pod passes its gate without a lock.
  const gate = target.pod?.status.initContainerStatuses.find(({ name }) => name === GATE_CONTAINER);
  return handover.spec.mode === 'Cold' && !target.report && gate?.state.terminated?.exitCode === 0;
}

/** What the nodes report against going on. */
function objectionOf({ handover, source, target }: Facts): Why | undefined {
  const { from, to } = handover.spec;
  if (isFenced(target))
    return { reason: 'TargetLost', message: `${to} was fenced. ${target.report?.message}` };
  if (isFenced(source))
    return { reason: 'SourceLost', message: `${from} was fenced. ${source.report?.message}` };
  const { name, objection } = [source, target].find((it) => it.report?.objection)?.report ?? {};
  return objection && { ...objection, message: `${name}: ${objection.message}` };
}

function advance(facts: Facts, known: Progress): Judgement | Why {
  const { handover, source, target } = facts;
  const { from, to, mode } = handover.spec;
  const objection = objectionOf(facts);
  if (objection) return objection;
  if (!target.pod || isLeaving(target.pod))
    return { reason: 'TargetLost', message: `${to} ended before it had the lock.` };
  const progress = { ...known, target: partyOf(target.pod) };
  const answer =
    source.report?.handover?.uid === handover.metadata.uid ? source.report.handover : undefined;
  if (!holds(source, progress.locks)) {
    if (progress.state === undefined && !answer)
      return { reason: 'SourceLost', message: `${from} no longer holds its locks.` };
    const message = `${from} has let go. Waiting for ${to} to acquire.`;
    const state = progress.state ?? answer?.state;
    return { progress: { ...progress, phase: 'Released', state }, reason: 'Released', message };
  }
  if (!answer)
    return { progress, reason: 'Preparing', message: `The node of ${from} has not answered.` };
  if (mode === 'Cold') return advanceCold(facts, { ...progress, state: answer.state });
  return advanceLive(facts, progress, answer.state);
}

function advanceLive(
  { handover, target }: Facts,
  progress: Progress,
  state: string | undefined,
): Judgement | Why {
  const { from, to } = handover.spec;
  if (progress.state !== undefined && progress.state !== state) {
    return {
      reason: 'TakenBack',
      message: `${from} has acquired anew, so the state that ${to} was given is stale.`,
    };
  }
  const invited = { ...progress, state };
  if (!target.report?.standsBy)
    return {
      progress: invited,
      reason: 'TargetStarting',
      message: `Waiting for the containers of ${to} to start.`,
    };
  return {
    progress: { ...invited, phase: 'Prepared' },
    reason: 'Prepared',
    message: `Waiting for ${from} to release on its socket.`,
  };
}

/** The source is stopped only while the target could start at once. */
function advanceCold({ handover, source, target }: Facts, progress: Progress): Judgement {
  const { from, to } = handover.spec;
  const prepared = { ...progress, phase: 'Prepared' } as const;
  if (!source.pod || isLeaving(source.pod))
    return {
      progress: prepared,
      reason: 'SourceStopping',
      message: `Waiting for ${from} to stop.`,
    };
  const sourceName = `${handover.metadata.namespace}/${from}`;
  const holders =
    target.report?.locks.flatMap(({ heldBy }) => heldBy.map(({ name }) => name)) ?? [];
  const others = [...new Set(holders)].filter((name) => name !== sourceName);
  if (others.length > 0) {
    return {
      progress,
      reason: 'TargetBlocked',
      message: `${to} also waits for ${listed(others)}.`,
      isStalled: true,
    };
  }
  if (
    !target.pod ||
    !target.isReachable ||
    target.report?.state !== 'Waiting' ||
    holders.length === 0
  ) {
    return {
      progress,
      reason: 'TargetNotWaiting',
      message: `${to} does not wait at its gate. See: kubectl describe pod ${to}`,
    };
  }
  const images = imagesOf(target.pod, source.pod);
  switch (images.kind) {
    case 'unasked':
      return {
        progress,
        reason: 'PullingImages',
        message: `Pulling the images of ${to}.`,
        action: { kind: 'pull', containers: images.containers },
      };
    case 'pulling':
      return {
        progress,
        reason: images.hasFailed ? 'ImageUnavailable' : 'PullingImages',
        message: `${images.message} ${from} runs on.`,
        isStalled: images.hasFailed,
      };
    case 'pulled':
      return {
        progress: prepared,
        reason: 'Prepared',
        message: `Evicting ${from}.`,
        action: { kind: 'evict' },
      };
  }
}

/** A live handover has failed only once the target can no longer win, or nobody will tell. */
function windUp(
  { handover, source, target }: Facts,
  progress: Progress,
  why: Why,
  isOverdue: boolean,
): Judgement {
  const { from, mode } = handover.spec;
  const hasHeard = source.report?.handover?.uid !== handover.metadata.uid;
  const isBack = progress.locks.length > 0 && hasHeard && holds(source, progress.locks);
  const isSettled =
    mode === 'Cold' || progress.state === undefined || isBack || (hasHeard && !isRunning(target));
  if (!isSettled && !isOverdue) {
    return {
      progress,
      reason: 'Returning',
      message: `${why.message} The locks go back to ${from}.`,
    };
  }
  const message = isBack ? `${why.message} ${from} has the locks.` : why.message;
  return { progress: { ...progress, phase: 'Failed' }, reason: why.reason, message };
}
