import { styleText } from 'node:util';
import { Document, Scalar, visit } from 'yaml';
import { printable } from '../../locks/printable.ts';
import { escapeForJson, safeJson } from '../print.ts';
import type { Format } from './flags.ts';

const COLOURS = { good: 'green', warning: 'yellow', bad: 'red' } as const;
export type Tone = keyof typeof COLOURS;

/** Colour is data until the text is escaped, so that foreign text can never bring its own. */
export type Span = string | Readonly<{ text: string; tone: Tone }>;
export type Line = string | readonly Span[];

const textOf = (span: Span): string => printable(typeof span === 'string' ? span : span.text);

/** `styleText` colours only a terminal, and honours NO_COLOR. */
function render(line: Line): string {
  const paint = (span: Span): string =>
    typeof span === 'string'
      ? textOf(span)
      : styleText(COLOURS[span.tone], textOf(span), { stream: process.stdout });
  return (typeof line === 'string' ? [line] : line).map(paint).join('').trimEnd();
}

/** Pads the cells as kubectl does. `widths` only grow, so that later rows of a watch line up. */
export function table(rows: readonly (readonly Span[])[], widths: number[] = []): Line[] {
  for (const row of rows) {
    row.forEach((cell, i) => (widths[i] = Math.max(widths[i] ?? 0, textOf(cell).length)));
  }
  const gap = (cell: Span, i: number): string =>
    ' '.repeat((widths[i] ?? 0) - textOf(cell).length + 3);
  return rows.map((row) => row.flatMap((cell, i) => [cell, gap(cell, i)]));
}

/** Text that is unsafe goes in double quotes, where YAML has the escapes of JSON. */
function asYaml(value: unknown): string {
  // As 1.1, so that "no" and "on" are quoted for the parsers of Kubernetes.
  const document = new Document(value, { aliasDuplicateObjects: false, compat: 'yaml-1.1' });
  visit(document, {
    Scalar(_, node) {
      const isUnsafe = typeof node.value === 'string' && printable(node.value) !== node.value;
      if (isUnsafe) node.type = Scalar.QUOTE_DOUBLE;
    },
  });
  return escapeForJson(document.toString({ lineWidth: 0, doubleQuotedAsJSON: true }));
}

export function formatAs(format: Format, value: unknown, lines: readonly Line[]): string {
  if (format === 'json') return `${safeJson(value, 2)}\n`;
  return format === 'yaml' ? asYaml(value) : lines.map((line) => `${render(line)}\n`).join('');
}

export function printAs(format: Format, value: unknown, lines: readonly Line[]): void {
  process.stdout.write(formatAs(format, value, lines));
}

/** As kubectl shows an age. True only as far as the two clocks agree. */
export function ageOf(time: string | null | undefined, nowMs: number = Date.now()): string {
  const seconds = Math.max(0, Math.floor((nowMs - Date.parse(time ?? '')) / 1000));
  if (Number.isNaN(seconds)) return '';
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)}m`;
  const hours = Math.floor(seconds / 3600);
  return hours < 48 ? `${hours}h` : `${Math.floor(hours / 24)}d`;
}
