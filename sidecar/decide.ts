import type { Phase } from '../locks/keeper/protocol.ts';
import type { Placement } from './placement.ts';
import type { Life } from './pod.ts';

/** What is true of one pod now. */
export type Observed = Readonly<{
  life: Life;
  /** `removed`: the kubelet knows the pod, and has not set up its volumes or is taking them away. */
  volume: 'mounted' | 'removed' | 'unknown';
  /** `guarded`: one of the pod's own containers runs. `other`: only the gate, the sandbox, and the like. */
  processes: 'none' | 'other' | 'guarded';
  /** The keeper's last word, which is out of date while it is not connected. */
  phase: Exclude<Phase, 'released'> | 'none';
  isKeeperConnected: boolean;
  wasFenced: boolean;
  /** `ready`: a gate waits, and its locks are known. `asked`: the keeper has exactly that request. */
  request: 'none' | 'ready' | 'asked';
  /** Only for a pod that takes its locks before the mount, and so asks without a gate. */
  placement?: Placement | undefined;
  /** Such a pod's gate shows volumes that the keeper has not been told to flush. */
  hasNewMounts?: boolean;
  /** It is the target of a live handover, and its containers have yet to start. */
  isLetIn?: boolean;
}>;

export type Step = 'acquire' | 'withdraw' | 'release' | 'fence' | 'noteMounts' | 'none';

/**
 * No container of the pod will be started again. An empty cgroup does not show that, as CRI-O
 * leaves it empty between two containers; an empty cgroup whose volumes are being removed does.
 */
function hasEnded({ life, volume, processes, phase }: Observed): boolean {
  if (life === 'finished' || life === 'deleted') return true;
  return phase !== 'none' && volume === 'removed' && processes === 'none';
}

/** What a pod's state calls for, whatever the keeper has done so far. */
type Needs = Readonly<{ isIntruding: boolean; mayAsk: boolean; mayWait: boolean; isOver: boolean }>;

function needsAtGate(observed: Observed): Needs {
  const isOver = hasEnded(observed);
  const { processes, life } = observed;
  return {
    isIntruding: processes === 'guarded',
    mayAsk: life === 'live',
    mayWait: !isOver,
    isOver,
  };
}

/** The keeper itself waits for the unmount, and sees the pod end if we cannot. */
function needsBeforeMount({ life, volume, processes, placement }: Observed): Needs {
  // After a reboot the kubelet mounts again, and no binding is there to hold it back.
  const isMounting = placement === 'bound' && life === 'live' && volume === 'mounted';
  return {
    isIntruding: processes === 'guarded' || isMounting,
    mayAsk: placement === 'reserved',
    mayWait: placement === 'reserved',
    // A frozen pod ends only if we say so, and the kubelet has seen one that has processes.
    isOver: placement === 'over' || (life === 'deleted' && processes !== 'none'),
  };
}

function stepWithoutGrant({ phase, request, wasFenced }: Observed, needs: Needs): Step {
  if (needs.isIntruding) return 'fence';
  if (phase === 'none')
    return request !== 'none' && needs.mayAsk && !wasFenced ? 'acquire' : 'none';
  return request === 'asked' && needs.mayWait ? 'none' : 'withdraw';
}

/** What to ask of the keeper. Every step may be repeated. */
export function nextStep(observed: Observed): Step {
  if (!observed.isKeeperConnected) return 'none';
  const needs = observed.placement ? needsBeforeMount(observed) : needsAtGate(observed);
  switch (observed.phase) {
    case 'none':
    case 'starting':
    case 'waiting':
      return stepWithoutGrant(observed, needs);
    case 'held':
    case 'unlocked':
    case 'failing':
    case 'paused':
      if (needs.isOver) return 'release';
      return observed.hasNewMounts ? 'noteMounts' : 'none';
    case 'fenced':
      // Until then the keeper remembers the fence for us, so that the operator is sure to hear of it.
      return observed.life === 'deleted' ? 'release' : 'none';
    case 'fencing':
    case 'releasing':
      return 'none';
  }
}

/**
 * A bound socket keeps the kubelet from unmounting the pod's volume, so it must be gone when the
 * last process is. A holder keeps it through its grace period.
 */
export function wantsSocket(observed: Observed): boolean {
  const { life, volume, processes, phase } = observed;
  if (volume !== 'mounted' || observed.wasFenced) return false;
  switch (phase) {
    case 'none':
    case 'starting':
    case 'waiting':
      return life === 'live';
    case 'held':
    case 'unlocked':
    case 'failing':
    case 'paused':
    case 'fencing':
      return !hasEnded(observed) || processes !== 'none';
    case 'fenced':
    case 'releasing':
      return false;
  }
}

/** What becomes of a gate that is waiting. */
export function gateVerdict(observed: Observed): 'admit' | 'wait' | 'fenced' | 'ended' {
  const { phase } = observed;
  if (observed.wasFenced || phase === 'fencing' || phase === 'fenced') return 'fenced';
  if (hasEnded(observed)) return 'ended';
  const mayRun = phase === 'held' || (phase === 'unlocked' && observed.isLetIn);
  return mayRun && observed.isKeeperConnected && !observed.hasNewMounts ? 'admit' : 'wait';
}
