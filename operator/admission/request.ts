import {
  hasRequest,
  type LockRequest,
  parseLocks,
  parseTimeoutMs,
  parseVolumes,
} from '../../crds/annotations.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import {
  CREATED_ANNOTATION,
  GROUP,
  LOCKS_ANNOTATION,
  RESOLVED_ANNOTATION,
  TIMEOUT_ANNOTATION,
  VOLUMES_ANNOTATION,
} from '../../crds/names.ts';
import type { Pod } from './pod.ts';
import { expandTemplates } from './templates.ts';
import { claimsOfVolumes } from './volumes.ts';

/** Keys that can only have been meant for us. The chart's matchConditions use the same pattern. */
export const OUR_KEY = /^dis[kc]-?locks?([.]io)?[/.]/i;

const KNOWN = [LOCKS_ANNOTATION, VOLUMES_ANNOTATION, TIMEOUT_ANNOTATION];
/** A copy of a pod brings these along. They are never read here, only written anew. */
export const WRITTEN_BY_US: readonly string[] = [RESOLVED_ANNOTATION, CREATED_ANNOTATION];

export type Request = Readonly<{
  locks: readonly LockRequest[];
  /** From `disklock.io/volumes`. Each name is a claim's. */
  claims: readonly LockRequest[];
  timeoutMs: number | undefined;
}>;

/** What the pod asks for. A near miss throws, since ignoring it would run the pod unprotected. */
export function readRequest(pod: Pod): Request | undefined {
  const { annotations = {}, labels } = pod.metadata;
  const keys = Object.keys(annotations).filter((key) => OUR_KEY.test(key));
  const unknown = keys.find((key) => !KNOWN.includes(key) && !WRITTEN_BY_US.includes(key));
  if (unknown !== undefined) {
    throw new InputError(`The annotation ${quote(unknown)} is not known.`, suggest(unknown));
  }
  if (hasRequest(annotations)) {
    const { [LOCKS_ANNOTATION]: locks, [VOLUMES_ANNOTATION]: volumes } = annotations;
    return {
      locks: locks === undefined ? [] : parseLocks(expandTemplates(locks, pod)),
      claims: volumes === undefined ? [] : claimsOfVolumes(pod, parseVolumes(volumes)),
      timeoutMs: parseTimeoutMs(annotations),
    };
  }
  if (hasRequest(labels)) {
    const key = labels?.[LOCKS_ANNOTATION] === undefined ? VOLUMES_ANNOTATION : LOCKS_ANNOTATION;
    const problem = `${key} is among the pod's labels, where it locks nothing.`;
    throw new InputError(problem, 'Move it to metadata.annotations.');
  }
  if (keys[0] !== undefined) {
    const remedy = `Add ${LOCKS_ANNOTATION} or ${VOLUMES_ANNOTATION}, or remove it.`;
    throw new InputError(`The pod has ${keys[0]} but asks for no lock.`, remedy);
  }
  return undefined;
}

function suggest(key: string): string {
  const typed = `${GROUP}/${key.replace(OUR_KEY, '').toLowerCase()}`;
  const near = KNOWN.find(
    (known) => Math.abs(typed.length - known.length) <= 2 && editDistance(typed, known) <= 2,
  );
  return near === undefined ? `Pods take ${KNOWN.join(', ')}.` : `Did you mean ${near}?`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const substitute = (row[j] ?? 0) + (a[i] === b[j] ? 0 : 1);
      next.push(Math.min(substitute, (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}
