export type Spread = Readonly<{ name: string; median: number; p99: number; count: number }>;

/** One result. Lower is better, and the target holds if `value` is at most `target`. */
export type Row = Readonly<{
  name: string;
  value: number;
  target: number;
  /** `×` for a ratio. */
  unit: string;
  /** Milliseconds. */
  ours?: Spread;
  peer?: Spread;
  /** The size that was run, and whatever else explains the value. */
  detail?: string;
}>;

/** By nearest rank, so with fewer than 100 samples the p99 is the worst. */
export function percentile(samples: readonly number[], share: number): number {
  const found = samples.toSorted((one, other) => one - other)[
    Math.max(0, Math.ceil(share * samples.length) - 1)
  ];
  if (found === undefined) throw new RangeError('Nothing was measured.');
  return found;
}

export function spreadOf(name: string, samples: readonly number[]): Spread {
  const [median, p99] = [percentile(samples, 0.5), percentile(samples, 0.99)];
  return { name, median, p99, count: samples.length };
}

export function ratioRow(name: string, target: number, ours: Spread, peer: Spread): Row {
  return { name, value: ours.median / peer.median, target, unit: '×', ours, peer };
}

export const round = (value: number): number => Number(value.toPrecision(3));

const times = (spread: Spread | undefined): string =>
  spread ? `${round(spread.median)} / ${round(spread.p99)} (${spread.count})` : '';

export function tableOf(rows: readonly (Row & Readonly<{ load: number }>)[]): string {
  const head = ['FIGURE', 'VALUE', 'TARGET', '', 'MEDIAN / P99 MS (N)', 'PEER', '', 'LOAD', ''];
  const lines = rows.map((row) => [
    row.name,
    `${round(row.value)} ${row.unit}`,
    `${row.target}`,
    row.value <= row.target ? 'met' : 'MISSED',
    times(row.ours),
    row.peer?.name ?? '',
    times(row.peer),
    row.load.toFixed(1),
    row.detail ?? '',
  ]);
  const all = [head, ...lines];
  const widths = head.map((_, column) => Math.max(...all.map((it) => it[column]?.length ?? 0)));
  return all
    .map((cells) => cells.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  '))
    .map((line) => line.trimEnd())
    .join('\n');
}
