import { InputError, quote } from './input-error.ts';

const PATH_LENGTH_MAX = 1024;
/** Counts the keys of sub-paths too, and each pair of parentheses as one. */
const PATH_DEPTH_MAX = 32;

/** A key, or a sub-path whose value is the key. `text` is the path as typed, up to here. */
type Step = Readonly<{ key: string | DottedPath; text: string }>;
export type DottedPath = readonly Step[];

/**
 * NoValue: only the last key is absent. MissingParent: an earlier one is, or has a plain value.
 * EmptyContainer: the list or map that a key was looked up in has nothing in it.
 */
export type PathFault = 'NoValue' | 'MissingParent' | 'EmptyContainer';

/** A well-formed path that leads nowhere in this document. */
export class PathError extends InputError {
  readonly fault: PathFault;

  constructor(fault: PathFault, problem: string, remedy: string) {
    super(problem, remedy);
    this.fault = fault;
  }
}

const KEY = /^(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|((?:[^\s.()[\]"'\\]|\\.)+))/su;
const INDEX = /^(0|-?[1-9]\d*)$/;
const KEYS_SHOWN_MAX = 12;
const SYNTAX = 'Write keys with dots between them, and quote a key that has dots: a.-1."b.c".(d.e)';

type Cursor = { readonly text: string; at: number; depth: number };

/** Also takes kubectl's habits: a leading dot, `a[0]`, `a['b.c']` and `a.b\.c`. Throws an InputError. */
export function parsePath(text: string): DottedPath {
  if (text.length > PATH_LENGTH_MAX) {
    const problem = `The path ${quote(text)} is ${text.length} characters long.`;
    throw new InputError(problem, `The limit is ${PATH_LENGTH_MAX}.`);
  }
  const cursor = { text, at: 0, depth: 0 };
  const path = readPath(cursor);
  if (cursor.at < text.length) throw malformed(cursor, 'a dot');
  return path;
}

function readPath(cursor: Cursor): DottedPath {
  take(cursor, /^\s*/);
  const start = cursor.at;
  take(cursor, /^\./);
  const steps: Step[] = [];
  do {
    const bracketed = take(cursor, /^\[\s*/);
    const key = readKey(cursor);
    if (bracketed && !take(cursor, /^\s*\]/)) throw malformed(cursor, '"]"');
    steps.push({ key, text: cursor.text.slice(start, cursor.at) });
  } while (take(cursor, /^(\.|(?=\[))/));
  take(cursor, /^\s*/);
  return steps;
}

function readKey(cursor: Cursor): Step['key'] {
  if (++cursor.depth > PATH_DEPTH_MAX) {
    const problem = `The path ${quote(cursor.text)} is too deep.`;
    throw new InputError(problem, `The limit is ${PATH_DEPTH_MAX} keys.`);
  }
  if (take(cursor, /^\(/)) {
    const inner = readPath(cursor);
    if (!take(cursor, /^\)/)) throw malformed(cursor, '")"');
    return inner;
  }
  const match = take(cursor, KEY);
  if (match) return (match[1] ?? match[2] ?? match[3] ?? '').replace(/\\(.)/gsu, '$1');
  const open = /["']/.test(cursor.text.charAt(cursor.at));
  throw malformed(cursor, open ? 'a closing quote for the key' : 'a key');
}

function take(cursor: Cursor, pattern: RegExp): RegExpExecArray | null {
  const match = pattern.exec(cursor.text.slice(cursor.at));
  cursor.at += match?.[0].length ?? 0;
  return match;
}

function malformed({ text, at }: Cursor, wanted: string): InputError {
  const where = at < text.length ? `at character ${at + 1}` : 'at its end';
  return new InputError(`The path ${quote(text)} needs ${wanted} ${where}.`, SYNTAX);
}

/**
 * The value at `path`. Sub-paths start at the root of `keysFrom`. Only a document's own keys and
 * items count, never `__proto__` or a list's `length`. Throws a PathError, or an InputError for a
 * sub-path whose value cannot be a key.
 */
export function valueAt(document: unknown, path: DottedPath, keysFrom = document): unknown {
  let value = document;
  let parent = 'the document';
  for (const [index, step] of path.entries()) {
    const key = typeof step.key === 'string' ? step.key : keyAt(keysFrom, step.key);
    if (typeof value !== 'object' || value === null) {
      const problem = `${quote(step.text)} has no parent: ${parent} is not a list or a map.`;
      throw new PathError('MissingParent', problem, 'End the path there.');
    }
    const child = childOf(value, key);
    if (child === undefined) throw absence(value, { parent, key, path, index });
    value = child;
    parent = quote(step.text);
  }
  return value;
}

function keyAt(document: unknown, path: DottedPath): string {
  const value = valueAt(document, path);
  if (typeof value === 'string' || typeof value === 'number') return String(value);
  const problem = `The value at ${quote(textOf(path))} cannot be a key.`;
  throw new InputError(problem, 'A path in parentheses must lead to a text or a number.');
}

function childOf(container: object, key: string): unknown {
  if (Array.isArray(container)) return INDEX.test(key) ? container.at(Number(key)) : undefined;
  return Object.getOwnPropertyDescriptor(container, key)?.value;
}

type Miss = Readonly<{ parent: string; key: string; path: DottedPath; index: number }>;

function absence(container: object, { parent, key, path, index }: Miss): PathError {
  const whole = quote(textOf(path));
  const keys = Object.keys(container).filter((it) => childOf(container, it) !== undefined);
  if (keys.length === 0) {
    const problem = `${whole} looks into ${parent}, which is empty.`;
    return new PathError('EmptyContainer', problem, 'Fill it, or end the path there.');
  }
  const shown = keys.slice(0, KEYS_SHOWN_MAX).map(quote).join(', ');
  const remedy = Array.isArray(container)
    ? `Use an index from ${-keys.length} to ${keys.length - 1}.`
    : `It has ${shown}${keys.length > KEYS_SHOWN_MAX ? ' and more' : ''}.`;
  const lack = `${parent} has no ${quote(key)}.`;
  return index === path.length - 1
    ? new PathError('NoValue', `${whole} has no value: ${lack}`, remedy)
    : new PathError('MissingParent', `${whole} has no parent: ${lack}`, remedy);
}

export function textOf(path: DottedPath): string {
  return path.at(-1)?.text ?? '';
}
