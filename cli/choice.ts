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
