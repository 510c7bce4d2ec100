import type { LockRequest, Target } from '../drivers/driver.ts';
import { formatIfNew, lockspaceDisks } from '../drivers/lease/disks.ts';
import { leaseDriver } from '../drivers/lease/driver.ts';
import { HostTable } from '../drivers/lease/hosts.ts';
import type { Quorum } from '../drivers/lease/quorum.ts';
import { readHosts } from '../drivers/lease/view.ts';
import { checkDriver, type Lockspace } from '../drivers/lockspace.ts';
import { lockspaceOf } from '../keeper/indirect.ts';
import { type Location, type LockspaceSpec, tendedLocation } from '../keeper/protocol.ts';
import { Alarm, type Runtime } from '../runtime.ts';
import { messageOf } from '../system-error.ts';
import type { Notice } from '../terms.ts';
import { FAILOVER_AFTER_DEFAULT_MS } from '../timing.ts';
import { cleanUp } from './cleanup.ts';
import type { TendedSpec, TendedStatus } from './protocol.ts';
import { JOINING, noticeOf, notShown, TendedVolume } from './tended-volume.ts';
import { tryOnce } from './try-once.ts';

const FIRST_KEY = 'disklock: first use';
const LOOK_MS = 2_000;
/** How long a round waits for a volume that is slower than the rest. */
const PATIENCE_MS = 500;

/** Keeps one lockspace ready for locks: checks its volumes, and formats it if it is new. */
export class Tender {
  #spec: TendedSpec;
  readonly #runtime: Runtime;
  readonly #volumes: readonly TendedVolume[];
  readonly #alarm: Alarm;
  #isStopped = false;
  /** Why it is not known to be formatted and sound. */
  #trouble: Notice | undefined = JOINING;
  #disks: Quorum | undefined;
  #hosts: HostTable | undefined;
  #cleanedAtMs: number;
  #isCleaning = false;

  constructor(runtime: Runtime, spec: TendedSpec) {
    this.#runtime = runtime;
    this.#spec = spec;
    this.#alarm = new Alarm(runtime);
    this.#volumes = spec.volumes.map((_, at) => new TendedVolume(runtime, () => this.#spec, at));
    this.#cleanedAtMs = runtime.nowMs();
    void this.#run();
  }

  get status(): TendedStatus {
    const volumes = this.#volumes.map(({ status }) => status);
    const trouble = this.#lackOfVolumes() ?? this.#trouble;
    return { id: this.#spec.id, trouble, volumes, hosts: this.#hosts?.reports };
  }

  update(spec: TendedSpec): void {
    if (JSON.stringify(spec) === JSON.stringify(this.#spec)) return;
    this.#spec = spec;
    this.#alarm.ring();
  }

  stop(): void {
    this.#isStopped = true;
    this.#alarm.ring();
  }

  /** Undefined if the location is none of this lockspace's. */
  open({ directory }: Location): Promise<Target> | undefined {
    if (this.#isStopped) return undefined;
    return this.#volumes.find(({ spec }) => spec.directory === directory)?.open();
  }

  #lackOfVolumes(): Notice | undefined {
    const troubles = this.#volumes.flatMap(({ status }) => status.trouble ?? []);
    if (troubles.length <= this.#volumes.length / 2) return undefined;
    const real = troubles.filter(({ reason }) => reason !== JOINING.reason);
    const message = real.map((it) => it.message).join(' ');
    return real[0] ? { reason: real[0].reason, message } : JOINING;
  }

  async #run(): Promise<void> {
    let tending: Promise<void> | undefined;
    while (!this.#isStopped) {
      const looks = Promise.all(this.#volumes.map((volume) => volume.look()));
      await Promise.race([looks, this.#runtime.sleep(PATIENCE_MS)]);
      // Not waited for: if it hangs, the next looks must say on which volume.
      tending ??= this.#tend().finally(() => (tending = undefined));
      await this.#alarm.wait(LOOK_MS);
    }
    await tending;
    await this.#forgetDisks();
  }

  async #tend(): Promise<void> {
    const { driver, name, caretaker } = this.#spec;
    if (this.#lackOfVolumes()) return this.#forgetDisks();
    try {
      if (driver === 'lease' && (this.#trouble || caretaker)) await this.#readLeases();
      else if (driver === 'fcntl' && this.#trouble) await this.#mark(name);
      this.#trouble = undefined;
    } catch (error) {
      this.#trouble = noticeOf(error, `the lockspace ${name}`);
      return this.#forgetDisks();
    }
    if (caretaker) void this.#cleanIfDue(caretaker);
    else await this.#forgetDisks();
  }

  async #mark(name: string): Promise<void> {
    for (const tended of this.#volumes) {
      const { volume } = await tended.open();
      await checkDriver(volume, name, 'fcntl', true).finally(() => volume.close());
    }
  }

  async #readLeases(): Promise<void> {
    const { trustedFilesystems: trusted, watchdogFireMs, caretaker } = this.#spec;
    const lockspace = lockspaceOf({ ...this.#lockspace(), key: FIRST_KEY }, (it) => this.#open(it));
    this.#disks ??= lockspaceDisks(this.#runtime, lockspace, { intent: 'create', trusted });
    if (this.#trouble) await formatIfNew(this.#disks);
    const hosts = await readHosts(this.#disks);
    if (hosts.size === 0 && lockspace.volumes.length > 1) await this.#useOnce(lockspace);
    if (!caretaker) return;
    this.#hosts ??= new HostTable(watchdogFireMs);
    this.#hosts.observe(hosts.values(), this.#runtime.nowMs());
  }

  /** Until someone has joined, a grant needs every volume. So join now, while all are there. */
  async #useOnce(lockspace: Lockspace): Promise<void> {
    const runtime = this.#runtime;
    const volume = await lockspace.volumes[0]?.open();
    if (!volume) return;
    try {
      const contender = await leaseDriver(runtime).contend(
        { volume, lockspace },
        this.#briefRequest(),
      );
      const attempt = await tryOnce(runtime, contender);
      if ('hold' in attempt) await attempt.hold.release().finally(() => attempt.hold.close());
    } finally {
      await volume.close();
    }
  }

  /** For a grant that lasts a moment and guards no process. */
  #briefRequest(): LockRequest {
    const { identity, trustedFilesystems } = this.#spec;
    return {
      identity,
      mode: 'exclusive',
      failoverAfterMs: FAILOVER_AFTER_DEFAULT_MS,
      takeover: 'Manual',
      trustedFilesystems,
      hasStopped: () => false,
    };
  }

  async #forgetDisks(): Promise<void> {
    const disks = this.#disks;
    this.#disks = undefined;
    this.#hosts = undefined;
    await disks?.close();
  }

  async #cleanIfDue(caretaker: NonNullable<TendedSpec['caretaker']>): Promise<void> {
    const runtime = this.#runtime;
    const { cleanupEveryMs = Infinity } = caretaker;
    if (this.#isCleaning || runtime.nowMs() < this.#cleanedAtMs + cleanupEveryMs) return;
    const { id, driver } = this.#spec;
    const request = this.#briefRequest();
    const open = (location: Location): Promise<Target> => this.#open(location);
    this.#isCleaning = true;
    try {
      const spec = this.#lockspace();
      const { removed, kept } = await cleanUp({ runtime, driver, spec, open, request });
      const failed = kept.filter((it) => it.failed);
      runtime.log('cleaned up', { id, removed: removed.length, kept: kept.length, failed });
    } catch (error) {
      runtime.log('cannot clean up', { id, error: messageOf(error) });
    }
    this.#isCleaning = false;
    this.#cleanedAtMs = runtime.nowMs();
  }

  #open(location: Location): Promise<Target> {
    return this.open(location) ?? Promise.reject(notShown(location.label));
  }

  #lockspace(): Omit<LockspaceSpec, 'key'> {
    const { name, hostIds, watchdogFireMs, volumes } = this.#spec;
    return { name, hostIds, watchdogFireMs, volumes: volumes.map(tendedLocation) };
  }
}
