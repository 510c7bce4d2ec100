// A pod's part in a handover, and the limits of the trust in a pod that runs without its locks.
import type { HandoverRequest } from '../crds/lock-node.ts';
import type { HandoverEvent } from '../locks/client/socket-protocol.ts';
import type { OwnerStatus } from '../locks/keeper/protocol.ts';
import { guardedContainers, type Pod } from './pod.ts';

export type Part = Readonly<{
  status: OwnerStatus;
  /** The handover under way that names the pod. */
  request: HandoverRequest | undefined;
  /** False until the operator's requests have been read once. */
  isRequestKnown: boolean;
  /** The source has waited the request's timeout for a taker. */
  isOverdue: boolean;
  /** The pod is being deleted, or a taking back has failed for good. */
  cannotTakeBack: boolean;
  isAtGate: boolean;
  /** Its socket has a request in flight, which the status may not show yet. */
  isAsking: boolean;
  containers: 'starting' | 'started' | 'restarted';
}>;

export type HandoverStep =
  'nameHeir' | 'forgetHeir' | 'takeBack' | 'letIn' | 'bar' | 'fenceRestart' | 'dismiss' | 'none';

const holds = ({ locks }: OwnerStatus, names: readonly string[]): boolean =>
  names.every((name) => locks.some((it) => it.name === name));

const hasPassed = ({ absent = [] }: OwnerStatus, names: readonly string[]): boolean =>
  absent.some(({ name, offer }) => offer === 'passed' && names.includes(name));

/** The locks that are kept for an heir, and could be taken back. */
export function offeredLocks(status: OwnerStatus): string[] {
  const { absent = [], succession } = status;
  if (!succession || hasPassed(status, succession.locks)) return [];
  return absent
    .filter(({ name, offer }) => offer === 'open' && succession.locks.includes(name))
    .map(({ name }) => name);
}

/** A release now is kept for the heir, or else comes back. Any later one would free the locks. */
export function isHandingOver(request: HandoverRequest, status: OwnerStatus): boolean {
  const isTakenBack = holds(status, request.locks) && request.state !== status.state;
  return request.mode === 'Live' && status.succession?.id === request.uid && !isTakenBack;
}

/** The source's side is ready, so the target may start, or may acquire. */
export function isInvited(
  request: HandoverRequest | undefined,
  uid: string,
): request is HandoverRequest {
  return request?.mode === 'Live' && request.target.uid === uid && request.state !== undefined;
}

function sourceStep({ status, request, isOverdue, cannotTakeBack, isAsking }: Part): HandoverStep {
  const { succession, isTaking } = status;
  const isSource = request?.source.uid === status.id;
  if (!succession) return isSource && holds(status, request.locks) ? 'nameHeir' : 'none';
  const isOn = isSource && request.uid === succession.id;
  if (isOn && !isOverdue) return 'none';
  if (isTaking || isAsking) return 'none';
  if (offeredLocks(status).length > 0 && !cannotTakeBack) return 'takeBack';
  return isOn ? 'none' : 'forgetHeir';
}

/** Every step may be repeated. Who gets the lock in a race is for the disk to say. */
export function handoverStep(part: Part): HandoverStep {
  const { status, request, containers } = part;
  const { phase, isIncoming, isBarred, isTaking } = status;
  if (phase === 'waiting') return part.isAtGate && isInvited(request, status.id) ? 'letIn' : 'none';
  if (!['held', 'unlocked', 'failing', 'releasing'].includes(phase)) return 'none';
  if (phase !== 'releasing' && (isIncoming || isBarred)) {
    if (containers === 'restarted') return 'fenceRestart';
    if (!isBarred && containers === 'started') return 'bar';
  }
  if (!part.isRequestKnown) return 'none';
  if (!isIncoming) return sourceStep(part);
  const mayStay = isInvited(request, status.id) || isTaking || part.isAsking;
  return mayStay || phase === 'releasing' ? 'none' : 'dismiss';
}

/** `running` is read from the kernel, and so overrules a status that lags. */
export function containersOf(
  pod: Pod,
  running: readonly (string | undefined)[],
  isIncoming: boolean,
): Part['containers'] {
  const { initContainerStatuses, containerStatuses } = pod.status;
  const guarded = guardedContainers(pod);
  const isRestarting = [...initContainerStatuses, ...containerStatuses]
    .filter(({ name }) => guarded.includes(name))
    .some(({ name, restartCount = 0, state, lastState }) => {
      const isDue =
        (state?.waiting && lastState?.terminated) || state?.terminated?.reason === 'StartError';
      return (isIncoming && restartCount > 0) || (isDue && !running.includes(name));
    });
  if (isRestarting) return 'restarted';
  const hasOneEnded = containerStatuses.some(({ state }) => state?.terminated);
  const areAllUp = pod.spec.containers.every(({ name }) => running.includes(name));
  return hasOneEnded || areAllUp ? 'started' : 'starting';
}

/** What the application is told. The node's own knowledge comes first: the operator's is older. */
export function newsOf(
  request: HandoverRequest,
  status: OwnerStatus,
  isUnderWay: boolean,
): HandoverEvent {
  const { name, mode, locks, source, target } = request;
  const role = source.uid === status.id ? 'source' : 'target';
  const { name: peer, ip: peerIP } = role === 'source' ? target : source;
  const phaseOf = (): HandoverEvent['phase'] => {
    if (role === 'target')
      return holds(status, locks) ? 'Succeeded' : isUnderWay ? request.phase : 'Failed';
    if (hasPassed(status, locks)) return 'Succeeded';
    if (!holds(status, locks)) return 'Released';
    const isTakenBack = request.state !== undefined && request.state !== status.state;
    return isUnderWay && !isTakenBack ? request.phase : 'Failed';
  };
  return { event: 'handover', name, role, mode, phase: phaseOf(), locks, peer, peerIP };
}
