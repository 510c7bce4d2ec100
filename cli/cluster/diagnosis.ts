import { hasRequest } from '../../crds/annotations.ts';
import { GATE_CONTAINER, HELD_CONDITION } from '../../crds/names.ts';
import {
  type Condition,
  claimsOf,
  conditionOf,
  type Event,
  type Handover,
  hasEnded,
  type Lock,
  type Pod,
} from './views.ts';

export type Diagnosis = Readonly<{
  /** `StandingBy`: it runs, and is trusted not to write. */
  state: 'Holding' | 'Waiting' | 'StandingBy' | 'Stopped' | 'Unlocked' | 'Unknown' | 'Missing';
  /** Has an entry in the troubleshooting page. */
  reason: string;
  message: string;
  since?: string | undefined;
}>;

/** The namespace's DiskLocks, and its warnings with the latest last. */
export type Evidence = Readonly<{ locks: readonly Lock[]; warnings: readonly Event[] }>;

const ABOUT_TO_TRY = ['', 'Acquiring', 'Starting', 'WaitingForGate'];
const STOPPED = ['Paused', 'Fencing', 'Fenced'];
const LET_GO = ['Released', 'HandedOver'];

export function diagnose(pod: Pod, evidence: Evidence): Diagnosis {
  if (!pod.spec.initContainers.some(({ name }) => name === GATE_CONTAINER)) {
    return ungated(pod, evidence);
  }
  const held = conditionOf(pod.status, HELD_CONDITION);
  const since = held?.lastTransitionTime ?? pod.metadata.creationTimestamp;
  const reported = held && {
    state: stateOf(pod, held),
    reason: held.reason,
    message: held.message,
    since,
  };
  if (hasEnded(pod) && reported?.state !== 'Holding' && reported?.state !== 'Stopped') {
    return ended(pod);
  }
  if (reported && (reported.state !== 'Waiting' || !ABOUT_TO_TRY.includes(reported.reason))) {
    return reported;
  }
  const early = beforeGate(pod, evidence);
  if (early) return { state: 'Waiting', ...early, since };
  if (reported) return reported;
  const message = `Nothing is reported yet. If this lasts, run "kubectl disklock doctor", and read: kubectl logs ${pod.metadata.name} -n ${pod.metadata.namespace} -c ${GATE_CONTAINER}`;
  return { state: 'Unknown', reason: 'NotReported', message };
}

function stateOf(pod: Pod, { status, reason }: Condition): Diagnosis['state'] {
  if (status !== 'False') return status === 'True' ? 'Holding' : 'Unknown';
  if (reason === 'Incoming') return 'StandingBy';
  if (!LET_GO.includes(reason)) return STOPPED.includes(reason) ? 'Stopped' : 'Waiting';
  const runs = !hasEnded(pod) && pod.status.containerStatuses.some(({ state }) => state.running);
  return runs ? 'StandingBy' : 'Stopped';
}

function ended(pod: Pod): Diagnosis {
  const last = gateStateOf(pod)?.terminated?.message.trim() || pod.status.message;
  return { state: 'Stopped', reason: 'Released', message: `The pod has ended. ${last}`.trim() };
}

/** Those under way, and the latest if it failed: that can be why a rollout stands still. */
export function handoversOf(pod: Pod, all: readonly Handover[]): Handover[] {
  const { name, creationTimestamp } = pod.metadata;
  const own = all
    .filter(({ from, to }) => from === name || to === name)
    .toSorted((a, b) => a.created.localeCompare(b.created));
  return own.filter((it) => {
    if (it.phase !== 'Failed') return it.phase !== 'Succeeded';
    // A StatefulSet's pod has the name of the one before it.
    return it === own.at(-1) && it.created >= creationTimestamp;
  });
}

const gateStateOf = (pod: Pod): Pod['status']['containerStatuses'][0]['state'] | undefined =>
  pod.status.initContainerStatuses.find(({ name }) => name === GATE_CONTAINER)?.state;

/** What Kubernetes has against the pod, before any lock is asked for. */
function beforeGate(pod: Pod, { warnings }: Evidence): Omit<Diagnosis, 'state'> | undefined {
  if (pod.spec.nodeName === undefined) {
    const cause = conditionOf(pod.status, 'PodScheduled')?.message ?? '';
    return { reason: 'NotScheduled', message: `The pod has no node yet. ${cause}`.trim() };
  }
  const waiting = gateStateOf(pod)?.waiting;
  if (waiting === undefined) return undefined;
  const warning = warnings.findLast((it) => it.involvedObject.uid === pod.metadata.uid);
  const cause = waiting.message ? waiting : warning;
  const detail = cause ? ` ${cause.reason}: ${cause.message}` : '';
  return { reason: 'WaitingForGate', message: `The kubelet has not started the gate.${detail}` };
}

function ungated(pod: Pod, { locks }: Evidence): Diagnosis {
  if (hasRequest(pod.metadata.annotations)) {
    const message =
      'The pod asks for a lock, but was made before disklock was installed, or is static. It has NO lock. Delete it, so that it is made again.';
    return { state: 'Unlocked', reason: 'NotGated', message };
  }
  const guards = locks.filter(({ spec }) => claimsOf(pod).includes(spec.claimName ?? ''));
  if (guards.length === 0) {
    const message = 'The pod asks for no lock, so disklock does not hold it back.';
    return { state: 'Unlocked', reason: 'NoLockAsked', message };
  }
  const names = guards.map(({ metadata }) => metadata.name).join(', ');
  const message = `The pod mounts a guarded claim and asks for no lock, so it can write beside the holder. Give its template the annotation disklock.io/locks: "${names}".`;
  return { state: 'Unlocked', reason: 'UnlockedPod', message };
}

/** For a pod that does not exist. Undefined if no event is about it. */
export function diagnoseAbsence(name: string, { warnings }: Evidence): Diagnosis | undefined {
  const event = warnings.findLast(({ reason, message, involvedObject: about }) => {
    if (reason === 'Fenced') return about.kind === 'Pod' && about.name === name;
    // A controller's pods are named after it, and a Deployment's ReplicaSets after that.
    const isKin = `${name}-`.startsWith(`${about.name}-`) || about.name.startsWith(`${name}-`);
    return reason === 'FailedCreate' && isKin && /disklock/i.test(message);
  });
  if (event === undefined) return undefined;
  const { kind, name: owner } = event.involvedObject;
  const absent = { state: 'Missing', since: event.at } as const;
  if (event.reason === 'Fenced') return { ...absent, reason: 'Fenced', message: event.message };
  return { ...absent, reason: 'FailedCreate', message: `${kind} ${owner}: ${event.message}` };
}
