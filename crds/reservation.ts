import { createHash } from 'node:crypto';
import type { Labels } from './label-selector.ts';
import { ATTEMPT_LABEL, NODE_LABEL } from './names.ts';

/** A node's name can be longer than a label's value. */
export function nodeLabelOf(nodeName: string): string {
  return nodeName.length <= 63 ? nodeName : createHash('sha1').update(nodeName).digest('hex');
}

/** Which request of the operator asks this node to take the pod's locks before it is bound. */
export function attemptOn(nodeName: string, labels: Labels | undefined): string | undefined {
  return labels?.[NODE_LABEL] === nodeLabelOf(nodeName) ? labels[ATTEMPT_LABEL] : undefined;
}
