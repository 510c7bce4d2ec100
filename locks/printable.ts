const UNSAFE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/** JSON leaves U+2028 and U+2029 as they are, and some line readers end a line there. */
export function jsonLine(value: unknown): string {
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16)}`;
  return `${JSON.stringify(value).replace(/[\u2028\u2029]/g, escape)}\n`;
}

/** Makes text from a disk or a user safe for a terminal or a log line. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}
