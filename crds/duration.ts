import { InputError, quote } from './input-error.ts';

const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
const TERM = /(\d+(?:\.\d+)?|\.\d+)\s*(ms|s|m|h)\s*/g;
const LENGTH_MAX = 64;
/** The longest whole number of days that a Node timer can wait; a longer one fires at once. */
const DURATION_MAX_MS = 24 * 86_400_000;
const REMEDY = 'Write a number and a unit (ms, s, m or h), such as 90s, 1.5s or 1m30s.';

/**
 * Reads a Go-style duration, in any case and with spaces, as whole milliseconds.
 * These set fencing deadlines, so whatever has two readings throws an InputError.
 */
export function parseDurationMs(text: string): number {
  const typed = text.trim().toLowerCase();
  if (typed === '0') return 0;
  if (typed === '' || typed.length > LENGTH_MAX || typed.replace(TERM, '') !== '') {
    throw explain(text, typed);
  }
  let totalMs = 0;
  for (const [, amount, unit] of typed.matchAll(TERM)) {
    totalMs += Number(amount) * (UNIT_MS[unit ?? ''] ?? Number.NaN);
  }
  if (totalMs > DURATION_MAX_MS) {
    throw new InputError(`The duration ${quote(text)} is too long.`, 'Use at most 576h (24 days).');
  }
  return Math.round(totalMs);
}

function explain(text: string, typed: string): InputError {
  const subject = `The duration ${quote(text)}`;
  if (typed.length <= LENGTH_MAX && /^\d+(\.\d+)?$/.test(typed)) {
    const remedy = `Write ${typed}s for seconds or ${typed}m for minutes.`;
    return new InputError(`${subject} has no unit.`, remedy);
  }
  if (/\d,\d/.test(typed)) {
    const problem = `${subject} has a comma, which could mark decimals or thousands.`;
    return new InputError(problem, 'Write decimals with a point, as in 1.5s, and no other marks.');
  }
  if (typed.startsWith('-')) return new InputError(`${subject} is negative.`, REMEDY);
  return new InputError(`${quote(text)} is not a duration.`, REMEDY);
}
