import { spawnSync } from 'node:child_process';
import type { TestContext } from 'vitest';

/** Gives promtool's complaint, or '' if it has none. Skips the test if it is not installed. */
export function promtool({ skip }: TestContext, args: readonly string[], input = ''): string {
  const { error, status, stdout, stderr } = spawnSync('promtool', args, {
    input,
    encoding: 'utf8',
  });
  if (error) skip('promtool is not installed. On Debian: scripts/install-promtool.sh');
  return status === 0 ? '' : `status ${status}: ${stdout}${stderr}`;
}

/** The value of the sample that is written so, with its labels. */
export function sampleOf(metrics: string, series: string): number | undefined {
  const line = metrics.split('\n').find((it) => it.startsWith(`${series} `));
  return line === undefined ? undefined : Number(line.slice(series.length));
}
