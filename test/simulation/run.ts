import { setImmediate } from 'node:timers/promises';
import { breakAt, Faults } from './faults.ts';
import { Limits } from './limits.ts';
import { type Brief, Referee, type Violation } from './referee.ts';
import type { Limit } from './rules.ts';
import { planScenario, type Scenario } from './scenario.ts';
import type { Theme } from './themes.ts';
import type { Pod } from './world/pod.ts';
import { Timeline } from './world/timeline.ts';
import type { Wiring } from './world/setting.ts';
import { World } from './world/world.ts';

/** In units of the longest `failoverAfter`, from the last fault's start. Faults last up to 3. */
const RECOVERY_MAX = 30;
const LOOK_MS = 250;

export type Options = Partial<Brief> &
  Readonly<{
    /** Keeps the locks in a lockspace of this many volumes. */
    volumes?: number;
    theme?: Theme;
    wiring?: Wiring;
    print?(line: string): void;
  }>;

export type Outcome = Readonly<{
  seed: number;
  scenario: Scenario;
  violation: Violation | undefined;
  excuses: readonly Limit[];
  grants: number;
  fences: number;
  successions: number;
  steps: number;
  simulatedMs: number;
}>;

/** One run, decided by its seed and options alone. Runs in one process must not overlap. */
export async function simulate(seed: number, options: Options = {}): Promise<Outcome> {
  const { driver = 'fcntl', wiring = {}, print } = options;
  const timeline = new Timeline(seed, print);
  const scenario = planScenario(timeline.random, options.theme, options.volumes);
  timeline.trace?.(JSON.stringify(scenario));
  const referee = new Referee(timeline, scenario, { ...options, driver });
  const world = new World({ timeline, scenario, referee, driver, wiring });
  const limits = new Limits(world);
  const faults = new Faults(world, limits);
  let isOver = false;
  const crashed = (error: unknown): void =>
    referee.fail('no daemon crashes', error instanceof Error ? `${error.stack}` : String(error));

  process.on('unhandledRejection', crashed);
  try {
    world.start(faults);
    faults.start();
    const end = (): void => void (isOver = true);
    const mayStick = options.waivedRules?.includes('someone gets the lock');
    timeline.at(scenario.faultsEndAtMs, mayStick ? end : () => recover(world, limits, faults, end));
    await timeline.runUntil(() => isOver || referee.violation !== undefined).catch(crashed);
    // Node reports a rejection only once it gets back to its event loop.
    await setImmediate();
  } finally {
    process.off('unhandledRejection', crashed);
  }
  const { violation, excuses, grants, fences, successions } = referee;
  const { steps, nowMs: simulatedMs } = timeline;
  return {
    seed,
    scenario,
    violation,
    excuses: [...excuses],
    grants,
    fences,
    successions,
    steps,
    simulatedMs,
  };
}

/**
 * Once faults stop, every waiter must get its turn, then a newcomer must get all locks at once, and
 * then the daemons must be left with nothing. A person helps only where a status asks for one.
 */
function recover(world: World, limits: Limits, faults: Faults, done: () => void): void {
  const { timeline, scenario, referee } = world;
  const deadlineMs = timeline.nowMs + RECOVERY_MAX * scenario.longestMs;
  const wishes = scenario.locks.map(({ name }) => ({
    lock: name,
    mode: 'exclusive' as const,
    failoverAfterMs: scenario.shortestMs,
    takeover: 'Safe' as const,
    onLoss: 'Kill' as const,
  }));
  let newcomer: Pod | undefined;
  const look = (): void => {
    const pods = world.activePods;
    const leftovers = world.hosts.flatMap((host) => host.leftovers);
    if (pods.length === 0 && !newcomer?.grant)
      newcomer = world.admit({ host: 0, wishes }, () => {});
    else if (pods.length === 0 && leftovers.length === 0 && !world.hasPendingData) return done();
    if (newcomer?.grant) faults.returnLostVolumes();
    helpWhereAsked(world, limits);
    if (timeline.nowMs > (scenario.faultsEndAtMs + deadlineMs) / 2) rebootBlockedHosts(world);
    if (timeline.nowMs < deadlineMs) return timeline.after(LOOK_MS, look);
    const stuck = pods.map(({ id, status }) => `${id} is ${status?.phase}: ${status?.message}`);
    if (stuck.length > 0) referee.fail('someone gets the lock', stuck.join('; '));
    else referee.fail('nothing is left behind', leftovers.join('; '));
  };
  look();
}

function rebootBlockedHosts(world: World): void {
  for (const host of world.hosts) {
    const mount = host.mounts.find(({ isBlockOrphaned }) => isBlockOrphaned);
    if (!mount || !host.isOn) continue;
    world.referee.fail('someone gets the lock', `${mount.name} stays blocked`, ['block-orphaned']);
    world.powerOff(host);
  }
}

function helpWhereAsked(world: World, limits: Limits): void {
  for (const host of world.hosts) {
    for (const pod of host.sidecar.active.keys()) {
      const { reason, message = '' } = pod.status ?? {};
      if (pod.grant || pod.isIncoming) continue;
      if (message.includes('"disklock break"')) breakAt(limits, host, pod);
      if (reason !== 'RecordDamaged') continue;
      const [, lock = '', name = ''] = /record \/(\w+)\/(\S+) is damaged/.exec(message) ?? [];
      world.timeline.trace?.(`a person moves ${lock}/${name} away`);
      world.share(lock).entries.delete(name);
      limits.recordLost(lock);
      pod.status = undefined;
    }
  }
}
