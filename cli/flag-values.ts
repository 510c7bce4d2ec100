import { InputError, quote } from '../crds/input-error.ts';

/** Reads one of a few words, in any case. `what` names the flag or variable that held it. */
export function parseChoice<T extends string>(
  what: string,
  choices: readonly T[],
  text: string,
): T {
  const choice = choices.find((it) => it.toLowerCase() === text.trim().toLowerCase());
  if (choice !== undefined) return choice;
  throw new InputError(`${what} cannot be ${quote(text)}.`, `Use one of: ${choices.join(', ')}.`);
}

/** Reads a whole number of up to 64 bits, in decimal or as 0x... */
export function parseBits(what: string, text: string): bigint {
  const value = /^\s*(\d{1,20}|0x[\da-f]{1,16})\s*$/i.test(text) ? BigInt(text) : -1n;
  if (value >= 0n && value < 2n ** 64n) return value;
  throw new InputError(
    `${what} cannot be ${quote(text)}.`,
    'Give a whole number that fits 64 bits.',
  );
}

const UNITS = ['', 'k', 'm', 'g', 't'];

/** Reads a place on a disk, such as `1048576` or `2M`. sanlock's areas begin at whole MiB. */
export function parseOffset(what: string, text: string): number {
  const [, digits, unit = ''] = /^\s*(\d{1,15})\s*(?:([kmgt])(?:i?b)?)?\s*$/i.exec(text) ?? [];
  const bytes = Number(digits) * 1024 ** UNITS.indexOf(unit.toLowerCase());
  if (Number.isSafeInteger(bytes) && bytes % 2 ** 20 === 0) return bytes;
  const remedy = 'Give a multiple of 1 MiB, such as 1048576 or 2M.';
  throw new InputError(`${what} cannot be ${quote(text)}.`, remedy);
}

export function parseCount(what: string, text: string, [least, most] = [0, 2 ** 52]): number {
  const value = /^\s*\d{1,16}\s*$/.test(text) ? Number(text) : NaN;
  if (value >= least && value <= most) return value;
  const remedy = `Give a whole number from ${least} to ${most}.`;
  throw new InputError(`${what} cannot be ${quote(text)}.`, remedy);
}
