import { parseDurationMs } from '../../../crds/duration.ts';
import { hasFinished, type LockHandover } from '../../../crds/lock-handover.ts';
import type { HandoverRequest } from '../../../crds/lock-node.ts';

/** What the two nodes are told. Taking it away is what calls a handover off. */
export function requestOf(handover: LockHandover | undefined): HandoverRequest[] {
  const { source, target, phase, locks, state, calledOff } = handover?.status ?? {};
  if (!handover || !source || !target || !phase || !locks || calledOff || hasFinished(handover))
    return [];
  const [{ uid, name }, { mode, timeout }] = [handover.metadata, handover.spec];
  const terms = { mode, phase, timeoutMs: parseDurationMs(timeout), source, target, locks };
  return [{ uid, name, ...terms, ...(state !== undefined && { state }) }];
}

export function nodesOf(handover: LockHandover | undefined): string[] {
  return requestOf(handover).flatMap(({ source, target }) => [source.node, target.node]);
}
