import { attemptOn } from '../crds/reservation.ts';
import type { Life, Pod } from './pod.ts';

/**
 * Where a pod stands that takes its locks before the mount. `reserved`: it may yet be bound to this
 * node. `bound`: the kubelet may be mounting. `over`: the kubelet will mount nothing more for it.
 */
export type Placement = 'unknown' | 'reserved' | 'bound' | 'over';

/**
 * `asked` is the attempt that the keeper has. A binding commits only on the version of the pod that
 * named its attempt, so once an unbound pod names another, that one can never be bound.
 */
export function placementOf(
  { pod, life }: Readonly<{ pod: Pod | undefined; life: Life }>,
  nodeName: string,
  asked: string | undefined,
): Placement {
  if (life === 'unknown') return 'unknown';
  if (pod === undefined || ['Succeeded', 'Failed'].includes(pod.status.phase ?? '')) return 'over';
  // Also while it is being deleted: only the kubelet can say that it is done with the pod.
  if (pod.spec.nodeName) return pod.spec.nodeName === nodeName ? 'bound' : 'over';
  const attempt = attemptOn(nodeName, pod.metadata.labels);
  const isWanted = life === 'live' && attempt !== undefined && attempt === (asked ?? attempt);
  return isWanted ? 'reserved' : 'over';
}
