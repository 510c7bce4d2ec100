/** CLOCK_MONOTONIC, which the peers' programs read too. */
export const nowMs = (): number => Number(process.hrtime.bigint()) / 1e6;

export async function timed(work: () => Promise<unknown>): Promise<number> {
  const startedAtMs = nowMs();
  await work();
  return nowMs() - startedAtMs;
}

/**
 * Takes one sample of each side in turn, so that whatever else loads the machine falls on all
 * alike. Each round begins with the next side. The `warmUp` rounds come first, and are dropped.
 */
export async function interleave<Side extends string, Sample>(
  { rounds, warmUp = 0 }: Readonly<{ rounds: number; warmUp?: number }>,
  sides: Readonly<Record<Side, () => Promise<Sample>>>,
): Promise<Record<Side, Sample[]>> {
  const names = Object.keys(sides) as Side[];
  const samples = {} as Record<Side, Sample[]>;
  for (const name of names) samples[name] = [];
  for (let round = 0; round < warmUp + rounds; round++) {
    const first = round % names.length;
    for (const name of [...names.slice(first), ...names.slice(0, first)]) {
      const sample = await sides[name]();
      if (round >= warmUp) samples[name].push(sample);
    }
  }
  return samples;
}

export const range = (count: number): number[] => Array.from({ length: count }, (_, it) => it);

export const sum = (values: readonly number[]): number => values.reduce((all, it) => all + it, 0);

/** Works through the items, `width` at a time. */
export async function inParallel<T>(
  width: number,
  items: readonly T[],
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const queue = items.values();
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await Promise.all(range(width).map(worker));
}
