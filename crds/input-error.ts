/** Something a person wrote cannot be used. Retrying will not help; the message says what will. */
export class InputError extends Error {
  override readonly name = 'InputError';

  constructor(problem: string, remedy: string) {
    super(`${problem} ${remedy}`);
  }
}

/** Makes foreign text safe for one line of a terminal, a log or an event, and bounds its length. */
export function printable(text: string, lengthMax: number): string {
  const cut = text.length > lengthMax ? `${text.slice(0, lengthMax)}...` : text;
  return cut.replace(
    /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`,
  );
}

export function quote(text: string): string {
  return `"${printable(text, 80)}"`;
}
