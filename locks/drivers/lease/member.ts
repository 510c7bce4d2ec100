import { LockError } from '../../lock-error.ts';
import { Alarm, type Runtime } from '../../runtime.ts';
import { messageOf } from '../../system-error.ts';
import { afterMs, dueAtMs } from '../../timing.ts';
import { type HostEvent, NO_EVENT } from './format/delta.ts';
import { HostTable } from './hosts.ts';
import type { Quorum } from './quorum.ts';
import type { Seat } from './seat.ts';
import { type Guest, Usher } from './usher.ts';
import { readHosts } from './view.ts';

const JOIN_TRIES = 5;

export type ReceivedEvent = HostEvent & Readonly<{ fromHostId: number; fromGeneration: number }>;

export type EventOrder = Readonly<{
  hostIds: readonly number[];
  event: HostEvent;
  /** Put it in place of another event that is still being sent. */
  replace: boolean;
}>;

function refusal(problem: string, remedy: string): LockError {
  return new LockError('LockspaceUnusable', { problem, remedy });
}

/** A host id that holds no lease. It is there to be seen, and to send and receive signals. */
export class Member {
  readonly seat: Seat;
  readonly hosts: HostTable;
  onEvent: (event: ReceivedEvent) => void = () => {};
  readonly #runtime: Runtime;
  readonly #disks: Quorum;
  readonly #alarm: Alarm;
  /** By host id: the `#airtimeMs` until which its bit stays set. */
  readonly #notified = new Map<number, number>();
  #event = NO_EVENT;
  #eventUntilMs = -Infinity;
  #lastWrite = { atMs: -Infinity, airtimeMs: 0 };
  #isLeaving = false;
  #renewed = Promise.withResolvers<void>();

  static async join(runtime: Runtime, disks: Quorum, guest: Guest): Promise<Member> {
    const usher = new Usher(runtime, disks, guest);
    const counts = await disks.read((it) =>
      it.useSpace(async ({ format }) => format.geometry.maxHosts),
    );
    const past = { isBlocked: () => false, lastGeneration: () => 0 };
    for (let tries = 1; tries <= JOIN_TRIES; tries++) {
      const seat = await usher.findAmong(Math.min(...counts), past);
      if ('reason' in seat && !seat.passing)
        throw refusal('Cannot join the lockspace.', seat.message);
      if ('reason' in seat) continue;
      await seat.renew();
      if (await seat.isUndisputed()) return new Member(runtime, disks, seat, guest);
    }
    throw refusal('Others kept taking the host id that we chose.', 'Widen the range of host ids.');
  }

  private constructor(runtime: Runtime, disks: Quorum, seat: Seat, { watchdogFireMs }: Guest) {
    this.#runtime = runtime;
    this.#disks = disks;
    for (const replica of disks.replicas) replica.intent = 'write';
    this.seat = seat;
    this.hosts = new HostTable(watchdogFireMs);
    this.#alarm = new Alarm(runtime);
  }

  /** Renews until `leave`. Rejects if the host id is lost. */
  async run(): Promise<void> {
    const { failoverAfterMs } = this.seat.terms;
    let provenAtMs = this.#runtime.nowMs();
    while (!this.#isLeaving) {
      const issuedAtMs = this.#runtime.nowMs();
      const problem = await this.#renew().catch(messageOf);
      if (problem === undefined) provenAtMs = issuedAtMs;
      if (problem === false || issuedAtMs > dueAtMs('stop', { provenAtMs, failoverAfterMs })) {
        const cause = `Host id ${this.seat.terms.hostId} is lost: ${problem || 'it was overwritten'}.`;
        throw refusal(cause, 'Check the storage, and join again.');
      }
      await this.#alarm.wait(afterMs('renew', failoverAfterMs));
    }
    if (await this.seat.isKept()) await this.seat.leave();
  }

  leave(): void {
    this.#isLeaving = true;
    this.#alarm.ring();
  }

  /** Has those hosts look at the requests for their leases. Resolves once that is on the disk. */
  notify(hostIds: readonly number[]): Promise<void> {
    const { hostId: own, ioTimeoutSeconds } = this.seat.terms;
    const reports = this.hosts.reports.filter(({ hostId }) => hostIds.includes(hostId));
    // sanlock keeps a bit for three of its own renewals. A slower target needs three of its own.
    const slowest = Math.max(ioTimeoutSeconds, ...reports.map((it) => it.ioTimeoutSeconds));
    const untilMs = this.#airtimeMs + 6_000 * slowest;
    for (const hostId of hostIds) if (hostId !== own) this.#notified.set(hostId, untilMs);
    return this.#publish();
  }

  send({ hostIds, event, replace }: EventOrder): Promise<void> {
    const airtimeMs = this.#airtimeMs;
    if (!replace && airtimeMs < this.#eventUntilMs && event.event !== this.#event.event) {
      throw refusal(`Event ${this.#event.event} is still being sent.`, 'Wait, or replace it.');
    }
    this.#event = event;
    const sent = this.notify(hostIds);
    this.#eventUntilMs = Math.max(airtimeMs, ...this.#notified.values());
    return sent;
  }

  clearHost(hostId: number): Promise<void> {
    this.#notified.delete(hostId);
    return this.#publish();
  }

  clearEvent(): Promise<void> {
    this.#event = NO_EVENT;
    this.#eventUntilMs = -Infinity;
    return this.#publish();
  }

  /** Stands still while a renewal is overdue, or a stall would use a signal's time up unseen. */
  get #airtimeMs(): number {
    const { atMs, airtimeMs } = this.#lastWrite;
    const renewMs = afterMs('renew', this.seat.terms.failoverAfterMs);
    return airtimeMs + Math.min(this.#runtime.nowMs() - atMs, renewMs);
  }

  /** Resolves after the next whole renewal. */
  #publish(): Promise<void> {
    this.#alarm.ring();
    return this.#renewed.promise;
  }

  /** False if the seat is no longer ours. */
  async #renew(): Promise<false | undefined> {
    await this.#disks.ask((it) => it.verifySpace());
    const hosts = await readHosts(this.#disks);
    const own = hosts.get(this.seat.terms.hostId);
    if (!own || !this.seat.isKeptIn([own])) return false;
    for (const host of this.hosts.observe(hosts.values(), this.#runtime.nowMs())) {
      const isForUs = host.timestamp > 0 && host.notified.includes(own.hostId);
      const from = { fromHostId: host.hostId, fromGeneration: host.generation };
      if (isForUs && host.event.event !== 0n) this.onEvent({ ...host.event, ...from });
    }
    const airtimeMs = this.#airtimeMs;
    for (const [hostId, untilMs] of this.#notified)
      if (airtimeMs > untilMs) this.#notified.delete(hostId);
    // sanlock leaves the event there, and so delivers it again with any later request.
    if (airtimeMs > this.#eventUntilMs) this.#event = NO_EVENT;
    const renewed = this.#renewed;
    this.#renewed = Promise.withResolvers();
    const writing = this.seat.renew({ event: this.#event, notified: [...this.#notified.keys()] });
    void writing.then(renewed.resolve, () => renewed.resolve(this.#renewed.promise));
    await writing;
    this.#lastWrite = { atMs: this.#runtime.nowMs(), airtimeMs: this.#airtimeMs };
    return undefined;
  }
}
