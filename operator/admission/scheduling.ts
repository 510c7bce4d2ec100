import { InputError, quote } from '../../crds/input-error.ts';
import type { Labels } from '../../crds/label-selector.ts';
import { ATTEMPT_LABEL, BEFORE_MOUNT, NODE_LABEL, TIMEOUT_ANNOTATION } from '../../crds/names.ts';
import type { WantedLock } from './claims.ts';
import type { Pod } from './pod.ts';

export type Scheduling = Readonly<{
  labels: Labels;
  /** The fields of the pod's spec that change. */
  spec: Pick<Pod['spec'], 'nodeSelector' | 'schedulingGates'>;
}>;

/** What the locks ask of where and when a pod is scheduled. Throws an InputError. */
export function planScheduling(pod: Pod, locks: readonly WantedLock[]): Scheduling {
  const isEarly = locksBeforeMount(pod, locks);
  // A copy of a pod brings these along, and must not inherit its reservation.
  const ours = [BEFORE_MOUNT, NODE_LABEL, ATTEMPT_LABEL];
  const labels = Object.entries(pod.metadata.labels ?? {}).filter(([key]) => !ours.includes(key));
  const others = pod.spec.schedulingGates?.filter(({ name }) => name !== BEFORE_MOUNT);
  const schedulingGates = isEarly ? [...(others ?? []), { name: BEFORE_MOUNT }] : others;
  const nodeSelector = nodeSelectorOf(pod, locks);
  return {
    labels: { ...Object.fromEntries(labels), ...(isEarly && { [BEFORE_MOUNT]: 'true' }) },
    spec: { ...(schedulingGates && { schedulingGates }), ...(nodeSelector && { nodeSelector }) },
  };
}

function locksBeforeMount({ metadata, spec }: Pod, locks: readonly WantedLock[]): boolean {
  const early = locks.find((it) => it.spec.acquire === 'BeforeMount');
  const late = locks.find((it) => it.spec.acquire !== 'BeforeMount');
  if (early === undefined) return false;
  const subject = `The DiskLock "${early.name}" has acquire: BeforeMount`;
  if (late !== undefined) {
    const problem = `${subject} and "${late.name}" has not, but a pod takes all of its locks at once.`;
    throw new InputError(problem, 'Give them the same acquire.');
  }
  if (spec.nodeName) {
    const problem = `${subject}, but a pod with nodeName goes straight to its kubelet, which mounts at once.`;
    throw new InputError(problem, 'Use a nodeSelector instead.');
  }
  if (metadata.annotations?.[TIMEOUT_ANNOTATION] !== undefined) {
    const problem = `${subject}, so the pod waits unscheduled, where ${TIMEOUT_ANNOTATION} cannot end the wait.`;
    throw new InputError(problem, 'Remove the timeout. A Job has activeDeadlineSeconds.');
  }
  return true;
}

/** Undefined if the pod's own is enough. On a node that has not joined, it would wait for ever. */
function nodeSelectorOf({ spec }: Pod, locks: readonly WantedLock[]): Labels | undefined {
  const selector = new Map(Object.entries(spec.nodeSelector ?? {}));
  const ownSize = selector.size;
  for (const { lockspace } of locks) {
    for (const [key, value] of Object.entries(lockspace?.spec.nodeSelector ?? {})) {
      const other = selector.get(key) ?? value;
      if (other !== value) {
        const problem = `The Lockspace "${lockspace?.metadata.name}" is only on nodes whose ${quote(key)} is ${quote(value)}, and this pod needs ${quote(other)}.`;
        throw new InputError(problem, "Change the pod's nodeSelector, or the Lockspace's.");
      }
      selector.set(key, value);
    }
  }
  // A kubelet fails a pod whose selector it does not match, and its controller would make the next.
  return spec.nodeName || selector.size === ownSize ? undefined : Object.fromEntries(selector);
}
