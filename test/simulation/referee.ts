import { type DriverName, modesConflict } from '../../locks/terms.ts';
import type { Limit, Rule } from './rules.ts';
import type { Scenario } from './scenario.ts';
import type { Pod, Stake } from './world/pod.ts';
import type { Timeline } from './world/timeline.ts';

export type Violation = Readonly<{ rule: Rule; atMs: number; text: string }>;

export type Brief = Readonly<{
  driver: DriverName;
  /** Limits that are to count as violations. */
  ignoredLimits?: readonly Limit[];
  /** Rules that a control breaks on its way to the one that matters. */
  waivedRules?: readonly Rule[];
}>;

type Turn = { readonly pod: Pod; readonly stake: Stake; readonly token: number; successor?: Pod };

/** Worked out from the settings, so that a holder that wrongly says so is not believed. */
function isCovered({ onLoss, fencing, mount }: Stake, driver: DriverName): boolean {
  const { pendingWrites } = mount.storage;
  if (pendingWrites === 'end-with-lock' && driver !== 'lease') return true;
  if (onLoss === 'Pause') return false;
  const mayCut = fencing.cutOff === 'Always' || (fencing.cutOff === 'Alone' && !mount.hadBystander);
  return fencing.resetNode || (pendingWrites === 'need-cut-off' && mayCut);
}

/** Judges a run by what the applications do. It reads neither the disk nor the daemons' state. */
export class Referee {
  violation: Violation | undefined;
  /** The limits that excused a violation. */
  readonly excuses = new Set<Limit>();
  /** By lock: limits under which nothing is promised about it any more. */
  readonly voided = new Map<string, Limit>();
  grants = 0;
  fences = 0;
  readonly #timeline: Timeline;
  readonly #scenario: Scenario;
  readonly #driver: DriverName;
  readonly #ignored: readonly Limit[];
  readonly #waived: readonly Rule[];
  readonly #turns: Turn[] = [];

  constructor(
    timeline: Timeline,
    scenario: Scenario,
    { driver, ignoredLimits: ignored = [], waivedRules = [] }: Brief,
  ) {
    this.#waived = waivedRules;
    this.#driver = driver;
    this.#timeline = timeline;
    this.#scenario = scenario;
    // A lease does not lean on the kernel's lock, so losing that excuses nothing.
    this.#ignored = driver === 'lease' ? [...ignored, 'lock-lost-before-connection'] : ignored;
  }

  fail(rule: Rule, text: string, limits: Iterable<Limit | undefined> = []): void {
    if (this.#waived.includes(rule)) return;
    const excuse = [...limits].find((limit) => limit && !this.#ignored.includes(limit));
    this.#timeline.trace?.(`${excuse ? `EXCUSED (${excuse})` : 'VIOLATION'} ${rule}: ${text}`);
    if (excuse) this.excuses.add(excuse);
    else this.violation ??= { rule, atMs: this.#timeline.nowMs, text };
  }

  /** It has started, or was thawed. */
  runs(pod: Pod): void {
    const own = this.#turns.filter((turn) => turn.pod === pod);
    if (own.length === 0) {
      this.grants++;
      for (const stake of pod.stakes) this.#begin(pod, stake);
    }
    for (const { stake, successor } of own) {
      if (!successor) continue;
      const text = `${pod.id} resumes on ${stake.lock} after ${successor.id} has run`;
      this.fail('never two writers', text, [this.voided.get(stake.lock)]);
    }
  }

  /** Data that it had left pending has reached the server. */
  landed(pod: Pod, stake: Stake): void {
    const successor = this.#turns.find((turn) => turn.stake === stake)?.successor;
    if (!successor) return;
    const text = `a write of ${pod.id} lands on ${stake.lock} after ${successor.id} has started`;
    const mayForce = this.#scenario.workloads.some(({ wishes }) =>
      wishes.some(({ lock, takeover }) => lock === stake.lock && takeover === 'Always'),
    );
    const isForced =
      (mayForce || pod.forcedLocks.has(stake.lock)) && !isCovered(stake, this.#driver);
    const limits = [this.voided.get(stake.lock), ...pod.limits];
    this.fail('never two writers', text, isForced ? ['takeover-forced', ...limits] : limits);
  }

  disturbed(pod: Pod, how: string): void {
    this.fences++;
    this.#timeline.trace?.(`${pod.id} ${how}`);
    if (this.#scenario.climate === 'gentle') this.fail('no needless kill', `${pod.id} ${how}`);
  }

  #begin(pod: Pod, stake: Stake): void {
    const { lock, mode } = stake;
    const token = pod.grant?.locks.find(({ name }) => name === lock)?.token ?? 0;
    const limits = [this.voided.get(lock)];
    const earlier = this.#turns.filter(
      (turn) => turn.stake.lock === lock && modesConflict(turn.stake.mode, mode),
    );
    for (const turn of earlier) {
      turn.successor ??= pod;
      if (!turn.pod.isRunning) continue;
      this.fail(
        'never two writers',
        `${pod.id} starts on ${lock} while ${turn.pod.id} runs`,
        limits,
      );
    }
    // The token 0 says that no lock was taken.
    const greater = earlier.find((turn) => token > 0 && turn.token >= token);
    if (greater) {
      const text = `${pod.id} gets ${token} for ${lock} after ${greater.pod.id} had ${greater.token}`;
      this.fail('tokens only grow', text, limits);
    }
    this.#turns.push({ pod, stake, token });
  }
}
