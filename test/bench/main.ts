// npm run bench. A missed target is a result; only a figure that cannot be measured is a failure.
import { mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism, cpus, loadavg, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { Argument, InvalidArgumentError, Option, program } from 'commander';
import type { Cluster } from '../cluster/cluster.ts';
import { progress } from '../cluster/exec.ts';
import { clusterExists, createCluster, openCluster, removeCluster } from '../cluster/lifecycle.ts';
import { UnavailableError } from '../cluster/packages.ts';
import { Bench, type Figure, type Run } from './bench.ts';
import { FIGURES } from './figures.ts';
import { Programs } from './programs.ts';
import { type Row, tableOf } from './rows.ts';

type Options = Readonly<{
  json?: true;
  short?: true;
  long?: true;
  seconds?: number;
  rounds?: number;
}>;

function parseCount(text: string): number {
  if (/^[1-9]\d{0,5}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 to 999999.');
}

const names = new Set([...FIGURES.map((it) => it.group), ...FIGURES.map((it) => it.name)]);
program
  .name('npm run bench --')
  .description('Measures disklock beside its peers. See docs/performance.md.')
  .addArgument(
    new Argument('[figures...]', 'groups or figures; all by default').choices([...names]),
  )
  .option('--json', 'print JSON in place of the table')
  .addOption(new Option('--short', 'tiny sizes, and no cluster unless named').conflicts('long'))
  .option('--long', 'run `locks` for 10 minutes and `churn` for 20')
  .option('--seconds <number>', 'run those two for this long', parseCount)
  .option('--rounds <number>', 'of `pod-start` and `rollout`, in place of 30', parseCount)
  .parse();
const options = program.opts<Options>();
const isChosen = ({ name, group }: Figure): boolean =>
  program.args.length > 0
    ? program.args.includes(name) || program.args.includes(group)
    : !(options.short && group === 'cluster');

const shared = new AsyncDisposableStack();
const folder = mkdtempSync(join(tmpdir(), 'disklock-bench-'));
shared.defer(() => rmSync(folder, { recursive: true, force: true }));

/** Uses the cluster that DISKLOCK_CLUSTER names as it is, or makes one for this run. */
async function reachCluster(): Promise<Cluster> {
  const name = process.env.DISKLOCK_CLUSTER?.trim() || `bench-${process.pid}`;
  if (clusterExists(name)) return openCluster(name);
  shared.defer(() => removeCluster(name));
  const created = await createCluster(name);
  await created.install();
  return created;
}

let cluster: Promise<Cluster> | undefined;
const run: Run = {
  length: options.short ? 'short' : options.long ? 'long' : 'normal',
  seconds: options.seconds,
  rounds: options.rounds,
  programs: new Programs(folder),
  cluster: () => (cluster ??= reachCluster()),
};

const interruption = Promise.withResolvers<undefined>();
for (const signal of ['SIGINT', 'SIGTERM'])
  process.on(signal, () => interruption.resolve(undefined));

const rows: (Row & { figure: string; load: number })[] = [];
const skipped: { figure: string; reason: string }[] = [];
const failed: { figure: string; reason: string }[] = [];
for (const figure of FIGURES.filter(isChosen)) {
  progress(`Measuring ${figure.name}...`);
  const bench = new Bench(run);
  try {
    const measured = await Promise.race([figure.measure(bench), interruption.promise]);
    if (!measured) {
      failed.push({ figure: figure.name, reason: 'it was interrupted' });
      break;
    }
    const load = loadavg()[0] ?? 0;
    rows.push(...measured.map((row) => ({ ...row, figure: figure.name, load })));
  } catch (error) {
    const reason = error instanceof Error ? error.message : String(error);
    (error instanceof UnavailableError ? skipped : failed).push({ figure: figure.name, reason });
  } finally {
    await bench.disposeAsync().catch((error: unknown) => {
      failed.push({ figure: figure.name, reason: `its clean-up failed: ${String(error)}` });
    });
  }
}
await shared.disposeAsync();

const machine = `${availableParallelism()} × ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`;
for (const { figure, reason } of skipped) progress(`Skipped ${figure}: ${reason}`);
for (const { figure, reason } of failed) progress(`Failed ${figure}: ${reason}`);
const report = options.json
  ? JSON.stringify({ machine, length: run.length, rows, skipped, failed }, undefined, 2)
  : `${machine}\n${tableOf(rows)}`;
const isFailure = failed.length > 0 || (skipped.length > 0 && Boolean(process.env.CI));
// A figure that failed may have left timers behind.
process.stdout.write(`${report}\n`, () => process.exit(isFailure ? 1 : 0));
