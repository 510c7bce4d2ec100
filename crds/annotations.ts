import { parseDurationMs } from './duration.ts';
import { InputError, quote } from './input-error.ts';
import { LOCKS_ANNOTATION, TIMEOUT_ANNOTATION } from './names.ts';

export const MODES = ['exclusive', 'shared', 'readonly'] as const;
export type Mode = (typeof MODES)[number];

export type LockRequest = Readonly<{ name: string; mode: Mode }>;
export type PodRequest = Readonly<{ locks: readonly LockRequest[]; timeoutMs: number | undefined }>;

export const LOCKS_PER_POD_MAX = 32;
export const ANNOTATION_LENGTH_MAX = 4096;

const NAME = /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/;
const NAME_LENGTH_MAX = 253;
const EXAMPLE = 'as in "data, cache:shared"';
const MODE_SPELLINGS: ReadonlyMap<string, Mode> = new Map([
  ...MODES.map((mode) => [mode, mode] as const),
  ['ro', 'readonly'],
  ['read-only', 'readonly'],
]);

/** What a pod asks for, or undefined if it asks for no lock. Throws an InputError. */
export function parsePodRequest(
  annotations: Readonly<Record<string, string>> | undefined,
): PodRequest | undefined {
  const locks = annotations?.[LOCKS_ANNOTATION];
  if (locks === undefined) return undefined;
  const timeout = annotations?.[TIMEOUT_ANNOTATION];
  return {
    locks: parseLocks(locks),
    timeoutMs: timeout === undefined ? undefined : parseTimeoutMs(timeout),
  };
}

/** Reads `disklock.io/locks`: each lock once, sorted by name. Throws an InputError. */
export function parseLocks(text: string): LockRequest[] {
  if (text.length > ANNOTATION_LENGTH_MAX) {
    const problem = `is ${text.length} characters long.`;
    throw refusal(problem, `The limit is ${ANNOTATION_LENGTH_MAX}; ask for fewer locks.`);
  }
  const modes = new Map<string, Mode>();
  for (const { name, mode } of splitEntries(text).map(parseEntry)) {
    const earlier = modes.get(name) ?? mode;
    if (earlier !== mode) {
      throw refusal(`asks for ${quote(name)} as both ${earlier} and ${mode}.`, 'Keep one of them.');
    }
    modes.set(name, mode);
  }
  // Most likely a template that rendered nothing. Running unprotected would hide that.
  if (modes.size === 0) {
    throw refusal('names no lock.', `Name a DiskLock, ${EXAMPLE}, or remove the annotation.`);
  }
  if (modes.size > LOCKS_PER_POD_MAX) {
    const remedy = `The limit is ${LOCKS_PER_POD_MAX}; lock a whole claim instead of its files.`;
    throw refusal(`names ${modes.size} locks.`, remedy);
  }
  return [...modes]
    .map(([name, mode]) => ({ name, mode }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Spaces separate too, because a folded YAML block turns its line breaks into them. */
function splitEntries(text: string): string[] {
  return text.split(/[,;\r\n]/).flatMap((part) => {
    const words = part
      .trim()
      .replace(/\s*:\s*/g, ':')
      .split(/\s+/)
      .filter((word) => word !== '' && word !== '-');
    const stray = words.slice(1).find((word) => MODE_SPELLINGS.has(word.toLowerCase()));
    if (stray !== undefined) {
      const problem = `has ${quote(stray)} after a space, where it could be a mode or a lock.`;
      throw refusal(problem, `Put a colon before a mode and a comma between locks, ${EXAMPLE}.`);
    }
    return words;
  });
}

function parseEntry(entry: string): LockRequest {
  const [name = '', spelling = 'exclusive', ...rest] = entry.toLowerCase().split(':');
  if (name.length > NAME_LENGTH_MAX || !NAME.test(name)) {
    const remedy = `Name a DiskLock in the pod's own namespace, ${EXAMPLE}.`;
    throw refusal(`has ${quote(entry)}, which is not a DiskLock's name.`, remedy);
  }
  const mode = rest.length === 0 ? MODE_SPELLINGS.get(spelling) : undefined;
  if (mode === undefined) {
    const problem = `gives ${quote(name)} the unknown mode ${quote(entry.slice(name.length + 1))}.`;
    throw refusal(problem, 'Use exclusive (the default), shared or readonly.');
  }
  return { name, mode };
}

function parseTimeoutMs(text: string): number {
  try {
    return parseDurationMs(text);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(`The annotation ${TIMEOUT_ANNOTATION} cannot be used.`, error.message);
  }
}

function refusal(problem: string, remedy: string): InputError {
  return new InputError(`The annotation ${LOCKS_ANNOTATION} ${problem}`, remedy);
}
