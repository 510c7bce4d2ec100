import * as z from 'zod';
import type { Runtime } from '../../runtime.ts';
import type { HostIds } from '../lockspace.ts';
import { type DeltaLease, encodeDelta, type HostEvent, NO_EVENT } from './format/delta.ts';
import { clip, NAME_BYTES } from './format/fields.ts';
import type { Space } from './layout.ts';
import type { Quorum } from './quorum.ts';
import type { Replica } from './replica.ts';
import { hostAt } from './view.ts';

/** Racers choose at random among this many, and so rarely choose alike. */
const CHOICE = 128;

export const seatSchema = z.object({
  hostId: z.int().positive(),
  generation: z.int().positive(),
  /** New for each seat, so that no restart is ever taken for the same host. */
  hostName: z.string(),
  failoverAfterMs: z.int(),
  ioTimeoutSeconds: z.int(),
});
export type SeatTerms = z.infer<typeof seatSchema>;

export type Signal = Readonly<{ event: HostEvent; notified: readonly number[] }>;
export const NO_SIGNAL: Signal = { event: NO_EVENT, notified: [] };

/**
 * The io_timeout T that makes sanlock judge us rightly: it expects a renewal every 2T, and takes
 * over after 8T and its watchdog's time.
 */
export function ioTimeoutFor(failoverAfterMs: number, watchdogFireMs: number): number {
  const times = [failoverAfterMs / 20, (failoverAfterMs - watchdogFireMs) / 8];
  return Math.max(1, ...times.map((ms) => Math.ceil(ms / 1000)));
}

export function hostNameFor(uniqueId: string, node: string): string {
  return clip(`${uniqueId}.${node}`, NAME_BYTES - 1);
}

export type Wish = Readonly<{
  range: HostIds;
  /** An administrator has said that no sanlock host uses the range. */
  isOurs: boolean;
  isBlocked(hostId: number): boolean;
  hasDied(host: DeltaLease): boolean;
}>;

/** From the top of the range, as sanlock hosts are numbered from the bottom. */
export function chooseHostId(
  hosts: ReadonlyMap<number, DeltaLease>,
  wish: Wish,
  random: number,
): number | undefined {
  const [clean, doubtful]: [number[], number[]] = [[], []];
  const { first, last } = wish.range;
  for (let hostId = last; hostId >= first && clean.length < CHOICE; hostId--) {
    const host = hosts.get(hostId);
    if (wish.isBlocked(hostId) || (host && !host.note && !wish.isOurs)) continue;
    if (!host || (host.timestamp === 0 && !host.note?.inDoubt)) clean.push(hostId);
    else if (host.timestamp === 0 || wish.hasDied(host)) doubtful.push(hostId);
  }
  const choice = clean.length > 0 ? clean : doubtful;
  return choice[Math.floor(random * choice.length)];
}

/** A host id and its delta lease. Each grant has its own, and so its own timing. */
export class Seat {
  readonly terms: SeatTerms;
  readonly #runtime: Runtime;
  readonly #disks: Quorum;
  #timestamp = 0;
  #sequence = 0;

  constructor(runtime: Runtime, disks: Quorum, terms: SeatTerms) {
    this.#runtime = runtime;
    this.#disks = disks;
    this.terms = terms;
  }

  /** From the host's clock, so that it goes on growing in a process that adopts the seat. */
  nextSequence(): number {
    this.#sequence = Math.max(this.#sequence + 1, Math.floor(this.#runtime.nowMs() * 1000));
    return this.#sequence;
  }

  /** sanlock wants seconds that are not 0, and that differ at each renewal. */
  nextTimestamp(): number {
    this.#timestamp = Math.max(this.#timestamp + 1, Math.floor(this.#runtime.nowMs() / 1000));
    return this.#timestamp;
  }

  isIn({ generation, hostName, timestamp }: DeltaLease): boolean {
    const isOurs = generation === this.terms.generation && hostName === this.terms.hostName;
    if (isOurs) this.#timestamp = Math.max(this.#timestamp, timestamp);
    return isOurs && timestamp !== 0;
  }

  readAt(space: Space): Promise<DeltaLease> {
    return hostAt(space, this.terms.hostId);
  }

  /** Whether what a majority shows leaves the seat ours. The others may be stale. */
  isKeptIn(copies: readonly DeltaLease[]): boolean {
    const isTaken = copies.some(({ generation }) => generation > this.terms.generation);
    return copies.filter((copy) => this.isIn(copy)).length > 0 && !isTaken;
  }

  async isKept(): Promise<boolean> {
    return this.isKeptIn(
      await this.#disks.read((it) => it.useSpace((space) => this.readAt(space))),
    );
  }

  /** Whether a majority shows it as ours, counting only the volumes that `counts` accepts. */
  async isUndisputed(counts: (replica: Replica) => boolean = () => true): Promise<boolean> {
    const copies = await this.#disks.ask((it) => it.useSpace((space) => this.readAt(space)));
    const ours = [...copies].filter(([replica, copy]) => counts(replica) && this.isIn(copy));
    return ours.length >= this.#disks.majority;
  }

  /** The first renewal joins. */
  renew(signal = NO_SIGNAL): Promise<void> {
    return this.#write(this.nextTimestamp(), signal);
  }

  /** To sanlock, this frees whatever the seat holds. */
  leave(): Promise<void> {
    return this.#write(0, NO_SIGNAL);
  }

  async #write(timestamp: number, signal: Signal): Promise<void> {
    const { failoverAfterMs, ...terms } = this.terms;
    const note = { failoverAfterMs, sequence: this.nextSequence(), inDoubt: this.#disks.isInDoubt };
    const lease = { ...terms, ...signal, timestamp, note };
    await this.#disks.write((it) =>
      it.useSpace(({ space, format }) => {
        space.checkHasRoomFor(terms.hostId);
        return space.write(terms.hostId - 1, encodeDelta(format, lease));
      }),
    );
  }
}
