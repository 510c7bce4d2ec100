import { ANNOTATION_LENGTH_MAX, checkLength } from '../../crds/annotations.ts';
import { PathError, parsePath, textOf, valueAt } from '../../crds/dotted-path.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import { LOCKS_ANNOTATION } from '../../crds/names.ts';
import type { Pod } from './pod.ts';

/** A pair of braces, in which a quoted key may have braces too; or else a brace left over. */
const TEMPLATE = /\{((?:[^{}"'\\]|\\.|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')*)\}|[{}]/gsu;
/** Has no separator, colon or lone dash, so a value can neither add a lock nor drop one. */
const NAME_PART = /^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$/i;
/** What the API server and the scheduler fill in after admission. */
const SET_LATER = /^\.?(metadata\.(name|uid|creationTimestamp)$|spec\.nodeName$|status\b)/;

/** Replaces each `{dotted.path}` with its value in the pod. Throws an InputError. */
export function expandTemplates(text: string, pod: Pod): string {
  checkLength(LOCKS_ANNOTATION, text, ANNOTATION_LENGTH_MAX);
  return text.replace(TEMPLATE, (template, path: string | undefined) => {
    if (path === undefined) {
      const problem = `The annotation ${LOCKS_ANNOTATION} has a ${quote(template)} without its partner, or an open quote after it.`;
      throw new InputError(problem, 'Write a template as in db-{metadata.labels.shard}.');
    }
    try {
      return namePartAt(pod, path);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      const problem = `The template ${quote(template)} in ${LOCKS_ANNOTATION} cannot be filled in.`;
      throw new InputError(problem, error.message);
    }
  });
}

function namePartAt(pod: Pod, text: string): string {
  const path = parsePath(text);
  let value: unknown;
  try {
    value = valueAt(pod, path);
  } catch (error) {
    if (!(error instanceof PathError && SET_LATER.test(textOf(path)))) throw error;
    throw new InputError(
      'Locks are chosen as the pod is created, and this pod gets that field later.',
      "Use a label. Only a StatefulSet's pods, and pods that you name yourself, have a name by then.",
    );
  }
  if (typeof value !== 'string' && typeof value !== 'number') {
    throw new InputError('Its value is not a text or a number.', 'End the path at one.');
  }
  if (NAME_PART.test(String(value))) return String(value);
  throw new InputError(
    `Its value, ${quote(String(value))}, cannot be part of a DiskLock's name.`,
    'Use letters and digits, with only "-" or "." between them.',
  );
}
