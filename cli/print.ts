import { printable } from '../locks/printable.ts';

/** Our own words go to stderr, so that stdout stays the command's. */
export function say(message: string): void {
  process.stderr.write(`disklock: ${printable(message)}\n`);
}

export function print(line: string): void {
  process.stdout.write(`${printable(line)}\n`);
}

/** JSON leaves some control characters as they are, and a terminal would obey them. */
export function escapeForJson(json: string): string {
  const escape = (it: string): string => `\\u${it.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return json.replace(/[\u007f-\u009f\p{Cf}\p{Zl}\p{Zp}]/gu, (it) => it.replace(/./gs, escape));
}

export function safeJson(value: unknown, indent: number): string {
  return escapeForJson(JSON.stringify(value, undefined, indent));
}

export function sayJson(value: unknown): void {
  process.stderr.write(`${safeJson(value, 0)}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${safeJson(value, 2)}\n`);
}
