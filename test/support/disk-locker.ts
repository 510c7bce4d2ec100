import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type {
  Attempt,
  Contender,
  Hold,
  LockDriver,
  LockRequest,
  Target,
} from '../../locks/drivers/driver.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import { linuxRuntime } from '../../locks/linux/runtime.ts';
import type { Runtime } from '../../locks/runtime.ts';
import type { Finishing } from './scratch.ts';

export const FAILOVER_AFTER_MS = 60_000;

export type Place = Readonly<{ directory: string; path?: string | undefined }>;

/** One host's use of a driver on real files, with a clock that a test can move forward. */
export class DiskLocker {
  readonly driver: LockDriver;
  readonly runtime: Runtime;
  readonly request: LockRequest;
  readonly target: Target;
  readonly #closers: (() => Promise<void>)[] = [];
  #contender: Contender | undefined;
  #skippedMs = 0;

  static async open(
    context: Finishing,
    makeDriver: (runtime: Runtime) => LockDriver,
    place: Place,
    request: Partial<LockRequest> = {},
  ): Promise<DiskLocker> {
    const target = await openTarget({ pid: process.pid, label: place.directory, ...place });
    const locker = new DiskLocker(makeDriver, target, request);
    context.onTestFinished(async () => {
      for (const close of locker.#closers) await close();
      await target.volume.close();
    });
    return locker;
  }

  private constructor(
    makeDriver: (runtime: Runtime) => LockDriver,
    target: Target,
    request: Partial<LockRequest>,
  ) {
    const real = linuxRuntime();
    const id = randomUUID().slice(0, 8);
    this.runtime = { ...real, nowMs: () => real.nowMs() + this.#skippedMs };
    this.driver = makeDriver(this.runtime);
    this.target = target;
    this.request = {
      identity: { name: `pod-${id}`, node: `node-${id}`, hostId: id, bootId: id },
      mode: 'exclusive',
      failoverAfterMs: FAILOVER_AFTER_MS,
      takeover: 'Safe',
      trustedFilesystems: [],
      hasStopped: () => false,
      ...request,
    };
  }

  skip(ms: number): void {
    this.#skippedMs += ms;
  }

  /** One try as the keeper makes it, repeated until the answer is not a passing one. */
  async attempt(): Promise<Attempt> {
    for (;;) {
      const contender = (this.#contender ??= await this.#contend());
      const obstacle = (await contender.probe()) ?? (await contender.approach?.());
      const attempt: Attempt = obstacle ? { kind: 'busy', obstacle } : await contender.tryAcquire();
      if (attempt.kind === 'granted') {
        this.#contender = undefined;
        this.#closers.push(() => attempt.hold.close());
      }
      if (attempt.kind === 'granted' || !attempt.obstacle.passing) return attempt;
      await sleep(5);
    }
  }

  /** `granted`, or the reason why not. */
  async outcome(): Promise<string> {
    const attempt = await this.attempt();
    return attempt.kind === 'granted' ? 'granted' : attempt.obstacle.reason;
  }

  async acquire(): Promise<Hold> {
    const attempt = await this.attempt();
    if (attempt.kind === 'busy') throw new Error(attempt.obstacle.message);
    return attempt.hold;
  }

  /** Looks once, and lets that much time pass. */
  async watchFor(ms: number): Promise<void> {
    const attempt = await this.attempt();
    if (attempt.kind === 'granted') throw new Error('The lock was granted without a wait.');
    this.skip(ms);
  }

  async #contend(): Promise<Contender> {
    const contender = await this.driver.contend(this.target, this.request);
    this.#closers.push(() => contender.close());
    return contender;
  }
}

export async function giveUp(hold: Hold): Promise<void> {
  await hold.release();
  await hold.close();
}
