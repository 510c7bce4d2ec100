import { randomInt } from 'node:crypto';
import { Command, InvalidArgumentError, Option } from 'commander';
import { parseDurationMs } from '../../crds/duration.ts';
import { messageOf } from '../../locks/system-error.ts';
import { type DriverName, driverNameSchema } from '../../locks/terms.ts';
import { CONTROLS } from './controls.ts';
import { LIMITS, type Limit } from './rules.ts';
import { type Options, type Outcome, simulate } from './run.ts';
import { THEMES } from './themes.ts';

const SEED_MAX = 2 ** 31;
const FAILURES_MAX = 20;

type Flags = Readonly<{
  for?: number;
  seeds?: number;
  from?: number;
  replay?: number;
  driver: DriverName;
  volumes?: string;
  theme?: keyof typeof THEMES;
  control?: string;
  strict?: Limit[];
}>;

function wholeNumber(text: string): number {
  if (/^\d+$/.test(text.trim()) && Number(text) <= SEED_MAX) return Number(text);
  throw new InvalidArgumentError(`Give a whole number up to ${SEED_MAX}.`);
}

function duration(text: string): number {
  try {
    return parseDurationMs(text);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

const flags = new Command('npm run simulate --')
  .description('Runs the real driver, keeper and watchdog on simulated hosts, with faults.')
  .option('--for <duration>', 'run for this long (default: 1m, unless --seeds is given)', duration)
  .option('--seeds <count>', 'run this many seeds', wholeNumber)
  .option('--from <seed>', 'the first seed (default: a random one)', wholeNumber)
  .option('--replay <seed>', 'run one seed and print its trace', wholeNumber)
  .addOption(new Option('--driver <name>').choices(driverNameSchema.options).default('fcntl'))
  .addOption(new Option('--volumes <count>', 'use a lockspace').choices(['1', '3', '5']))
  .addOption(
    new Option('--control <name>', 'take a protection away').choices(Object.keys(CONTROLS)),
  )
  .addOption(new Option('--theme <name>', 'draw from fewer faults').choices(Object.keys(THEMES)))
  .addOption(new Option('--strict <limit...>', 'fail on a stated limit too').choices(LIMITS))
  .parse()
  .opts<Flags>();

const options: Options = {
  driver: flags.driver,
  volumes: Number(flags.volumes ?? 0),
  ignoredLimits: flags.strict ?? [],
  theme: flags.theme && THEMES[flags.theme],
  ...CONTROLS[flags.control ?? ''],
};

function reportFailure({ seed, violation }: Outcome): void {
  if (!violation) return;
  process.exitCode = 1;
  const { driver, volumes, theme, control } = flags;
  const strict = flags.strict?.join(' ');
  const given = Object.entries({ replay: seed, driver, volumes, theme, control, strict });
  const words = given.flatMap(([name, value]) => (value === undefined ? [] : `--${name} ${value}`));
  console.log(`Seed ${seed} breaks "${violation.rule}": ${violation.text}`);
  console.log(`  npm run simulate -- ${words.join(' ')}`);
}

async function search(): Promise<void> {
  const { from = randomInt(SEED_MAX / 2), seeds = Infinity } = flags;
  const endAtMs = performance.now() + (flags.for ?? (seeds === Infinity ? 60_000 : Infinity));
  console.log(`Starting at seed ${from}.`);
  const totals = { runs: 0, failures: 0, grants: 0, fences: 0, successions: 0, simulatedMs: 0 };
  const excused = new Map<Limit, number[]>();
  while (totals.runs < seeds && performance.now() < endAtMs && totals.failures < FAILURES_MAX) {
    const outcome = await simulate(from + totals.runs++, options);
    reportFailure(outcome);
    if (outcome.violation) totals.failures++;
    for (const key of ['grants', 'fences', 'successions', 'simulatedMs'] as const)
      totals[key] += outcome[key];
    for (const it of outcome.excuses) excused.set(it, [...(excused.get(it) ?? []), outcome.seed]);
  }
  const hours = (totals.simulatedMs / 3_600_000).toFixed(1);
  console.log(
    `${totals.runs} seeds, ${totals.failures} failed: ${hours} simulated hours, ` +
      `${totals.grants} grants, ${totals.successions} locks taken with a state, ${totals.fences} times a pod was told to stop.`,
  );
  for (const [limit, seen] of excused) {
    console.log(`Ran into the stated limit ${limit} in ${seen.length}, such as seed ${seen[0]}.`);
  }
}

if (flags.replay === undefined) await search();
else reportFailure(await simulate(flags.replay, { ...options, print: console.log }));
