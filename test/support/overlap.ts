/**
 * Judges a log that rival writers append to, one line at a time:
 *
 *     WRITER SEQUENCE [shared] [token=N]
 *
 * WRITER names one tenure of the lock, and SEQUENCE counts its lines from 1. Only the order of the
 * lines is evidence, so no clock has to be trusted.
 */

/** Everything from a writer's first line to its last. Lines are numbered from 1. */
export type Turn = {
  readonly writer: string;
  readonly shared: boolean;
  readonly token: number | undefined;
  readonly firstLine: number;
  lastLine: number;
  lineCount: number;
  /** How often it began to count at 1: more than once if its container restarted. */
  starts: number;
};

/** `first` wrote again after `second` had begun at `line`. */
export type Overlap = Readonly<{ first: string; second: string; line: number }>;

export type Verdict = Readonly<{
  /** In order of first appearance. */
  turns: readonly Readonly<Turn>[];
  overlaps: readonly Overlap[];
  /** Garbled lines, lost lines and tokens that did not grow. */
  damage: readonly string[];
}>;

const LINE = /^([!-~]+) ([1-9]\d*)( shared)?(?: token=(\d+))?$/;

export function checkLog(text: string): Verdict {
  const turns = new Map<string, Turn>();
  const sequences = new Map<string, number>();
  const damage: string[] = [];
  // What follows the last newline is a write in progress.
  for (const [index, content] of text.split('\n').slice(0, -1).entries()) {
    const line = index + 1;
    const [, writer, digits, shared, token] = LINE.exec(content) ?? [];
    if (writer === undefined) {
      damage.push(`line ${line} is garbled: ${JSON.stringify(content.slice(0, 60))}`);
      continue;
    }
    const sequence = Number(digits);
    const previous = sequences.get(writer) ?? 0;
    if (sequence !== 1 && sequence !== previous + 1) {
      damage.push(`line ${line}: ${writer} jumps from ${previous} to ${sequence}`);
    }
    sequences.set(writer, sequence);
    const turn = turns.get(writer) ?? {
      writer,
      shared: shared !== undefined,
      token: token === undefined ? undefined : Number(token),
      firstLine: line,
      lastLine: line,
      lineCount: 0,
      starts: 0,
    };
    turn.lastLine = line;
    turn.lineCount += 1;
    if (sequence === 1) turn.starts += 1;
    turns.set(writer, turn);
  }
  const ordered = [...turns.values()];
  return {
    turns: ordered,
    overlaps: overlapsAmong(ordered),
    damage: [...damage, ...staleTokens(ordered)],
  };
}

/** One sentence for each fault in the log: a sound log gives none. */
export function findProblems(text: string): string[] {
  const { overlaps, damage } = checkLog(text);
  return [
    ...overlaps.map((it) => `line ${it.line}: ${it.second} began before ${it.first} had ended`),
    ...damage,
  ];
}

function overlapsAmong(turns: readonly Turn[]): Overlap[] {
  return turns.flatMap((first, index) =>
    turns
      .slice(index + 1)
      .filter((second) => second.firstLine < first.lastLine && !(first.shared && second.shared))
      .map((second) => ({ first: first.writer, second: second.writer, line: second.firstLine })),
  );
}

function staleTokens(turns: readonly Turn[]): string[] {
  const found: string[] = [];
  let highest = -1;
  for (const { writer, shared, token, firstLine } of turns) {
    if (shared || token === undefined) continue;
    if (token <= highest) {
      found.push(`line ${firstLine}: ${writer} has token ${token}, after token ${highest}`);
    }
    highest = Math.max(highest, token);
  }
  return found;
}

export type WriterOptions = Readonly<{
  shared?: boolean;
  /** A shell expression for the token, such as `$DISKLOCK_TOKEN`. */
  token?: string;
  /** Ends by itself after this many lines. */
  lines?: number;
  /** Lines still written after SIGTERM, like a database that takes time to stop. */
  linesAfterTerm?: number;
}>;

/** A command that appends ten lines a second to `log`. It needs only `sh` and `sleep`. */
export function writerCommand(log: string, writer: string, options: WriterOptions = {}): string[] {
  const { shared = false, token, lines = -1, linesAfterTerm = 0 } = options;
  const script = [
    `suffix="${shared ? ' shared' : ''}${token === undefined ? '' : ` token=${token}`}"`,
    `n=0 last=${lines}`,
    `trap 'last=$((n + ${linesAfterTerm})); trap "" TERM' TERM`,
    'while [ $last -lt 0 ] || [ $n -lt $last ]; do',
    '  n=$((n + 1))',
    '  echo "$2 $n$suffix" >>"$1" || exit 1',
    '  sleep 0.1',
    'done',
  ];
  return ['sh', '-c', script.join('\n'), 'writer', log, writer];
}
