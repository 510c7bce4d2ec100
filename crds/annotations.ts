import { parseDurationMs } from './duration.ts';
import { InputError, quote } from './input-error.ts';
import {
  CREATED_ANNOTATION,
  LOCKS_ANNOTATION,
  RESOLVED_ANNOTATION,
  TIMEOUT_ANNOTATION,
  VOLUMES_ANNOTATION,
} from './names.ts';

export const MODES = ['exclusive', 'shared', 'readonly'] as const;
export type Mode = (typeof MODES)[number];

export type LockRequest = Readonly<{ name: string; mode: Mode }>;
export type PodRequest = Readonly<{ locks: readonly LockRequest[]; timeoutMs: number | undefined }>;
type Annotations = Readonly<Record<string, string | undefined>> | undefined;

const LOCKS_PER_POD_MAX = 32;
export const ANNOTATION_LENGTH_MAX = 4096;
export const EVERY_VOLUME = '*';

const NAME = /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/;
const NAME_LENGTH_MAX = 253;
const EXAMPLE = 'as in "data, cache:shared"';
const MODE_SPELLINGS: ReadonlyMap<string, Mode> = new Map([
  ...MODES.map((mode) => [mode, mode] as const),
  ['ro', 'readonly'],
  ['read-only', 'readonly'],
]);

/** An annotation that lists names, each with an optional mode. */
type List = Readonly<{ key: string; item: string; lengthMax: number; remedy: string }>;

const LOCKS: List = {
  key: LOCKS_ANNOTATION,
  item: 'DiskLock',
  // Templates and claims can give longer names than fit in what a person may write.
  lengthMax: LOCKS_PER_POD_MAX * (NAME_LENGTH_MAX + ':exclusive, '.length),
  remedy: `Name a DiskLock in the pod's own namespace, ${EXAMPLE}`,
};
const VOLUMES: List = {
  key: VOLUMES_ANNOTATION,
  item: 'volume',
  lengthMax: ANNOTATION_LENGTH_MAX,
  remedy: `Name the pod's volumes, ${EXAMPLE}, or write "*" for all`,
};

export function isObjectName(text: string): boolean {
  return text.length <= NAME_LENGTH_MAX && NAME.test(text);
}

export function hasRequest(annotations: Annotations): boolean {
  return (annotations?.[LOCKS_ANNOTATION] ?? annotations?.[VOLUMES_ANNOTATION]) !== undefined;
}

/**
 * What an existing pod asks for, or undefined if it asks for no lock. Throws an InputError.
 * Labels and DiskLocks change, so templates and volumes count only as admission resolved them.
 */
export function parsePodRequest(annotations: Annotations): PodRequest | undefined {
  if (!hasRequest(annotations)) return undefined;
  const locks = annotations?.[RESOLVED_ANNOTATION] ?? annotations?.[LOCKS_ANNOTATION];
  return {
    locks: locks === undefined ? [] : parseLocks(locks),
    timeoutMs: parseTimeoutMs(annotations),
  };
}

/** None if they cannot be read: a pod from before the install was never checked. */
export function askedLocks(annotations: Annotations): readonly LockRequest[] {
  try {
    return parsePodRequest(annotations)?.locks ?? [];
  } catch (error) {
    if (error instanceof InputError) return [];
    throw error;
  }
}

/** The policies search this text for ",NAME:", so it has no spaces and gives every mode. */
export function formatLocks(locks: readonly LockRequest[]): string {
  return locks.map(({ name, mode }) => `${name}:${mode}`).join();
}

/** Whether the operator creates this DiskLock for the pod, on the claim of the same name. */
export function isCreatedFor(annotations: Annotations, lockName: string): boolean {
  return annotations?.[CREATED_ANNOTATION]?.split(',').includes(lockName) ?? false;
}

/** Reads a list of DiskLocks with no templates: each once, sorted. Throws an InputError. */
export function parseLocks(text: string): LockRequest[] {
  return parseList(LOCKS, text);
}

/** Reads `disklock.io/volumes`. Each name is a volume's, or EVERY_VOLUME. Throws an InputError. */
export function parseVolumes(text: string): LockRequest[] {
  return parseList(VOLUMES, text);
}

export function checkLength(key: string, text: string, lengthMax: number): void {
  if (text.length <= lengthMax) return;
  const problem = `The annotation ${key} is ${text.length} characters long.`;
  throw new InputError(problem, `The limit is ${lengthMax}; ask for fewer locks.`);
}

/** Each name once, sorted. `subject` starts the message of the InputError. */
export function mergeRequests(subject: string, requests: readonly LockRequest[]): LockRequest[] {
  const modes = new Map<string, Mode>();
  for (const { name, mode } of requests) {
    const earlier = modes.get(name) ?? mode;
    if (earlier !== mode) {
      const problem = `${subject} asks for ${quote(name)} as both ${earlier} and ${mode}.`;
      throw new InputError(problem, 'Keep one of them.');
    }
    modes.set(name, mode);
  }
  if (modes.size > LOCKS_PER_POD_MAX) {
    const remedy = `The limit is ${LOCKS_PER_POD_MAX}; lock a whole claim instead of its files, or fewer claims.`;
    throw new InputError(`${subject} names ${modes.size} locks.`, remedy);
  }
  return [...modes]
    .map(([name, mode]) => ({ name, mode }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

function parseList(list: List, text: string): LockRequest[] {
  checkLength(list.key, text, list.lengthMax);
  const entries = splitEntries(list, text).map((entry) => parseEntry(list, entry));
  // Most likely a template that rendered nothing. Running unprotected would hide that.
  if (entries.length === 0) {
    throw refusal(list, 'names no lock.', `${list.remedy}, or remove the annotation.`);
  }
  return mergeRequests(`The annotation ${list.key}`, entries);
}

/** Spaces separate too, because a folded YAML block turns its line breaks into them. */
function splitEntries(list: List, text: string): string[] {
  return text.split(/[,;\r\n]/).flatMap((part) => {
    const words = part
      .split(':')
      .map((piece) => piece.trim())
      .join(':')
      .split(/\s+/)
      .filter((word) => word !== '' && word !== '-');
    const stray = words.slice(1).find((word) => MODE_SPELLINGS.has(word.toLowerCase()));
    if (stray !== undefined) {
      const problem = `has ${quote(stray)} after a space, where it could be a mode or a lock.`;
      const remedy = `Put a colon before a mode and a comma between locks, ${EXAMPLE}.`;
      throw refusal(list, problem, remedy);
    }
    return words;
  });
}

function parseEntry(list: List, entry: string): LockRequest {
  const [name = '', spelling = 'exclusive', ...rest] = entry.toLowerCase().split(':');
  if (!isObjectName(name) && !(list === VOLUMES && name === EVERY_VOLUME)) {
    const problem = `has ${quote(entry)}, which is not a ${list.item}'s name.`;
    throw refusal(list, problem, `${list.remedy}.`);
  }
  const mode = rest.length === 0 ? MODE_SPELLINGS.get(spelling) : undefined;
  if (mode === undefined) {
    const problem = `gives ${quote(name)} the unknown mode ${quote(entry.slice(name.length + 1))}.`;
    throw refusal(list, problem, 'Use exclusive (the default), shared or readonly.');
  }
  return { name, mode };
}

export function parseTimeoutMs(annotations: Annotations): number | undefined {
  const text = annotations?.[TIMEOUT_ANNOTATION];
  try {
    return text === undefined ? undefined : parseDurationMs(text);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(`The annotation ${TIMEOUT_ANNOTATION} cannot be used.`, error.message);
  }
}

function refusal({ key }: List, problem: string, remedy: string): InputError {
  return new InputError(`The annotation ${key} ${problem}`, remedy);
}
