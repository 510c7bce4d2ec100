import type { Runtime } from '../../runtime.ts';
import type { Obstacle } from '../driver.ts';
import type { HostIds } from '../lockspace.ts';
import { CONTENDED, Silence } from '../takeover.ts';
import type { DeltaLease } from './format/delta.ts';
import type { Resource } from './format/resource.ts';
import { markOf } from './hosts.ts';
import type { Quorum } from './quorum.ts';
import { chooseHostId, hostNameFor, ioTimeoutFor, Seat } from './seat.ts';
import { deadAfterMs, type Standing } from './standing.ts';
import { readHost, readHosts } from './view.ts';

export type Guest = Readonly<{
  node: string;
  failoverAfterMs: number;
  watchdogFireMs: number;
  hostIds: HostIds | undefined;
}>;

/** Finds a free host id. One that was never left is free only after its holder's own time. */
export class Usher {
  readonly #runtime: Runtime;
  readonly #disks: Quorum;
  readonly #guest: Guest;
  readonly #silence = new Silence();

  constructor(runtime: Runtime, disks: Quorum, guest: Guest) {
    this.#runtime = runtime;
    this.#disks = disks;
    this.#guest = guest;
  }

  /** For one who wants this lease. Writes nothing. */
  find(resource: Resource, standing: Standing): Promise<Seat | Obstacle> {
    const { leader, sectors } = resource;
    // An open claim is the only trace of its holder, however long that has been silent.
    const open = sectors.filter(({ claim }) => claim && standing.open.includes(claim));
    return this.findAmong(leader.hostCount, {
      isBlocked: (hostId) => open.some((it) => it.hostId === hostId),
      lastGeneration: (hostId) =>
        Math.max(
          leader.ownerId === hostId ? leader.ownerGeneration : 0,
          ...sectors.flatMap((it) => (it.hostId === hostId ? (it.claim?.generation ?? 0) : [])),
        ),
    });
  }

  async findAmong(
    hostCount: number,
    past: Readonly<{ isBlocked(hostId: number): boolean; lastGeneration(hostId: number): number }>,
  ): Promise<Seat | Obstacle> {
    const { hostIds, node, failoverAfterMs, watchdogFireMs } = this.#guest;
    const issuedAtMs = this.#runtime.nowMs();
    const hosts = await readHosts(this.#disks);
    const read = { issuedAtMs, doneAtMs: this.#runtime.nowMs() };
    const silentMs = this.#silence.observe([...hosts.values()].map(markOf), read);
    const range = {
      first: hostIds?.first ?? 1,
      last: Math.min(hostIds?.last ?? Infinity, hostCount),
    };
    const wish = {
      range,
      isOurs: hostIds !== undefined,
      isBlocked: (hostId: number) => past.isBlocked(hostId),
      hasDied: (host: DeltaLease) =>
        silentMs(markOf(host)) >= (host.note?.failoverAfterMs ?? deadAfterMs(host, watchdogFireMs)),
    };
    const hostId = chooseHostId(hosts, wish, this.#runtime.random());
    if (hostId === undefined) return noHostId(range, hosts.get(range.first));
    // The less time between this read and our write, the less room for a race.
    const [before, now] = [hosts.get(hostId), await readHost(this.#disks, hostId)];
    if (before ? markOf(before) !== markOf(now) : now.generation > 0) return CONTENDED;
    return new Seat(this.#runtime, this.#disks, {
      hostId,
      generation: Math.max(now.generation, past.lastGeneration(hostId)) + 1,
      hostName: hostNameFor(this.#runtime.uniqueId(), node),
      failoverAfterMs,
      ioTimeoutSeconds: ioTimeoutFor(failoverAfterMs, watchdogFireMs),
    });
  }

  /** Whether someone else has used the seat's sector since it was found. */
  isDisputed({ terms }: Seat, { sectors }: Resource, { open }: Standing): boolean {
    return sectors.some(
      ({ hostId, claim }) =>
        hostId === terms.hostId &&
        claim !== undefined &&
        (claim.generation >= terms.generation || open.includes(claim)),
    );
  }
}

function noHostId({ first, last }: HostIds, user: DeltaLease | undefined): Obstacle {
  let cause = `Host ids ${first} to ${last} are all in use.`;
  if (first > last)
    cause = `Host ids end at ${last} here, below the range that starts at ${first}.`;
  else if (first === last) cause = `Host id ${first} is in use by ${user?.hostName ?? 'a holder'}.`;
  const message = `${cause} Each holder needs its own: widen the range of host ids, or wait.`;
  return { reason: 'HostIdInUse', message, heldBy: [] };
}
