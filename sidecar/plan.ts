import { type LockRequest, parsePodRequest } from '../crds/annotations.ts';
import type { DiskLockSpec } from '../crds/disk-lock.ts';
import { parseDurationMs } from '../crds/duration.ts';
import { InputError, quote } from '../crds/input-error.ts';
import { gateMountPath, SOCKET_NAME } from '../crds/names.ts';
import type { Location, ResourceSpec } from '../locks/keeper/protocol.ts';
import type { Notice } from '../locks/terms.ts';
import { type Container, gateOf, type Pod } from './pod.ts';

/** All that the keeper needs to know of a lock, but for the gate through which to reach it. */
export type PlannedLock = Omit<ResourceSpec, 'location' | 'trustedFilesystems'> &
  Readonly<{ location: Omit<Location, 'pid'> }>;

export type Plan =
  | Readonly<{ kind: 'ready'; locks: readonly PlannedLock[] }>
  | Readonly<{ kind: 'stalled'; locks: readonly LockRequest[]; why: Notice }>;

const RECREATE = 'Delete the pod, so that it is created and admitted again.';

const NOT_GATED: Notice = {
  reason: 'NotGated',
  message: `The pod asks for locks but has no gate, so it holds none and is NOT protected. It was created before disklock was installed, or is a static pod. ${RECREATE}`,
};

/** What a pod's locks are. It comes from the API's objects alone, never from the gate. */
export function planLocks(pod: Pod, findLock: (name: string) => DiskLockSpec | undefined): Plan {
  let requests: readonly LockRequest[] = [];
  const stalled = (why: Notice): Plan => ({ kind: 'stalled', locks: requests, why });
  const gate = gateOf(pod);
  try {
    requests = parsePodRequest(pod.metadata.annotations)?.locks ?? [];
    if (gate === undefined) return stalled(NOT_GATED);
    if (requests.length === 0) throw new InputError('The pod names no lock.', RECREATE);
    const locks: PlannedLock[] = [];
    for (const request of requests) {
      const planned = planLock(pod, gate, request, findLock(request.name));
      if ('reason' in planned) return stalled(planned);
      locks.push(planned);
    }
    return { kind: 'ready', locks };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return stalled(gate ? { reason: 'InvalidRequest', message: error.message } : NOT_GATED);
  }
}

function planLock(
  pod: Pod,
  gate: Container,
  { name, mode }: LockRequest,
  spec: DiskLockSpec | undefined,
): PlannedLock | Notice {
  if (name === SOCKET_NAME) {
    const message = `A lock cannot be named ${quote(name)}: its token would take the place of the pod's socket. Give the DiskLock another name.`;
    return { reason: 'InvalidRequest', message };
  }
  if (spec === undefined) {
    const message = `There is no DiskLock ${quote(name)} in the namespace ${pod.metadata.namespace}. Create it, and the pod goes on by itself.`;
    return { reason: 'DiskLockMissing', message };
  }
  const { claimName, path, driver, takeover, onLoss } = spec;
  const directory = wholeMountOf(pod, gate, claimName);
  if (directory === undefined) {
    const message = `The DiskLock ${quote(name)} guards the claim ${quote(claimName)}, which this pod's gate does not mount: the DiskLock was replaced after the pod was created. ${RECREATE}`;
    return { reason: 'ClaimNotMounted', message };
  }
  const location = { directory, path, label: `claim ${claimName}` };
  const failoverAfterMs = Math.round(parseDurationMs(spec.failoverAfter));
  return { name, mode, location, driver, failoverAfterMs, takeover, onLoss };
}

/** Where the gate sees the claim's root. A subPath would give the lock another identity. */
function wholeMountOf(pod: Pod, gate: Container, claimName: string): string | undefined {
  const isOfClaim = (volumeName: string): boolean =>
    pod.spec.volumes.some(
      (it) => it.name === volumeName && it.persistentVolumeClaim?.claimName === claimName,
    );
  return gate.volumeMounts.find(
    ({ name, mountPath, subPath, subPathExpr }) =>
      isOfClaim(name) && mountPath === gateMountPath(name) && !subPath && !subPathExpr,
  )?.mountPath;
}
