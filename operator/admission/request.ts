import { type PodRequest, parsePodRequest } from '../../crds/annotations.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import { GROUP, LOCKS_ANNOTATION, TIMEOUT_ANNOTATION } from '../../crds/names.ts';
import type { Pod } from './pod.ts';

/** Keys that can only have been meant for us. The chart's matchConditions use the same pattern. */
export const OUR_KEY = /^dis[kc]-?locks?([.]io)?[/.]/i;

const KNOWN = [LOCKS_ANNOTATION, TIMEOUT_ANNOTATION];

/** What the pod asks for. A near miss throws, since ignoring it would run the pod unprotected. */
export function readRequest({ metadata }: Pod): PodRequest | undefined {
  const keys = Object.keys(metadata.annotations ?? {});
  const unknown = keys.find((key) => OUR_KEY.test(key) && !KNOWN.includes(key));
  if (unknown !== undefined) {
    throw new InputError(`The annotation ${quote(unknown)} is not known.`, suggest(unknown));
  }
  const request = parsePodRequest(metadata.annotations);
  if (request !== undefined) return request;
  if (metadata.labels?.[LOCKS_ANNOTATION] !== undefined) {
    const problem = `${LOCKS_ANNOTATION} is among the pod's labels, where it locks nothing.`;
    throw new InputError(problem, 'Move it to metadata.annotations.');
  }
  if (keys.includes(TIMEOUT_ANNOTATION)) {
    const problem = `The pod has ${TIMEOUT_ANNOTATION} but asks for no lock.`;
    throw new InputError(problem, `Add ${LOCKS_ANNOTATION}, or remove the timeout.`);
  }
  return undefined;
}

function suggest(key: string): string {
  const typed = `${GROUP}/${key.replace(OUR_KEY, '').toLowerCase()}`;
  const near = KNOWN.find(
    (known) => Math.abs(typed.length - known.length) <= 2 && editDistance(typed, known) <= 2,
  );
  return near === undefined ? `Pods take ${KNOWN.join(' and ')}.` : `Did you mean ${near}?`;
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
