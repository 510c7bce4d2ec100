import { Silence } from '../takeover.ts';
import type { Claim } from './format/host-sector.ts';
import type { Resource } from './format/resource.ts';
import type { Replica } from './replica.ts';

type Read = Parameters<Silence['observe']>[1];

/**
 * Times for how long a majority of the volumes have each shown a claim unchanged. What they add up
 * to would not do: one stale volume and a late write on another can bring an old claim back. On a
 * single volume no value comes twice, and every good renewal changes one of any majority.
 */
export class Stillness {
  readonly #majority: number;
  readonly #byVolume = new Map<Replica, Silence>();

  constructor(majority: number) {
    this.#majority = majority;
  }

  observe(
    claims: readonly Claim[],
    merged: Resource,
    copies: ReadonlyMap<Replica, Readonly<{ resource: Resource }>>,
    read: Read,
  ): (claim: Claim) => number {
    const hostIds = new Map(merged.sectors.map(({ claim, hostId }) => [claim, hostId]));
    const timers = [...copies].map(([replica, { resource }]) => {
      const markOf = (of: Claim): string => {
        const { claim } = resource.sectors.find(({ hostId }) => hostId === hostIds.get(of)) ?? {};
        return `${of.grantId} ${claim?.grantId} ${claim?.sequence}`;
      };
      const silence = this.#byVolume.get(replica) ?? new Silence();
      this.#byVolume.set(replica, silence);
      const silentMs = silence.observe(claims.map(markOf), read);
      return (claim: Claim) => silentMs(markOf(claim));
    });
    return (claim) =>
      timers.map((it) => it(claim)).toSorted((one, other) => other - one)[this.#majority - 1] ?? 0;
  }
}
