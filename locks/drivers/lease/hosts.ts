import { afterMs } from '../../timing.ts';
import type { DeltaLease } from './format/delta.ts';
import { deadAfterMs } from './standing.ts';

export type HostReport = Readonly<{
  hostId: number;
  name: string;
  program: 'disklock' | 'sanlock';
  state: 'Unknown' | 'Free' | 'Live' | 'Fail' | 'Dead';
  generation: number;
  ioTimeoutSeconds: number;
  /** After this much silence its leases may be taken. */
  deadAfterMs: number;
}>;

export const markOf = ({ hostId, generation, timestamp, note }: DeltaLease): string =>
  `${hostId} ${generation} ${timestamp} ${note?.sequence}`;

type Seen = Readonly<{ host: DeltaLease; changedAtMs: number; wasRenewed: boolean }>;

/** What successive readings of a lockspace tell of its hosts. Each is judged by its own timing. */
export class HostTable {
  readonly #watchdogFireMs: number;
  #seen = new Map<number, Seen>();
  #readAtMs = 0;

  constructor(watchdogFireMs: number) {
    this.#watchdogFireMs = watchdogFireMs;
  }

  /** Returns the records that differ from the last reading. */
  observe(hosts: Iterable<DeltaLease>, nowMs: number): DeltaLease[] {
    const [before, changed] = [this.#seen, [] as DeltaLease[]];
    this.#seen = new Map();
    this.#readAtMs = nowMs;
    for (const host of hosts) {
      const last = before.get(host.hostId);
      const isSame = last && markOf(last.host) === markOf(host);
      const fresh = { host, changedAtMs: nowMs, wasRenewed: last !== undefined };
      this.#seen.set(host.hostId, isSame ? last : fresh);
      if (!isSame) changed.push(host);
    }
    return changed;
  }

  get reports(): HostReport[] {
    const reports = [...this.#seen.values()].map((seen) => this.#report(seen));
    return reports.toSorted((one, other) => one.hostId - other.hostId);
  }

  #report({ host, changedAtMs, wasRenewed }: Seen): HostReport {
    const { hostId, hostName: name, generation, ioTimeoutSeconds, note } = host;
    const deadMs = note?.failoverAfterMs ?? deadAfterMs(host, this.#watchdogFireMs);
    const failMs = note ? afterMs('stop', deadMs) : 8_000 * ioTimeoutSeconds;
    const silentMs = this.#readAtMs - changedAtMs;
    let state: HostReport['state'] = wasRenewed ? 'Live' : 'Unknown';
    if (silentMs > failMs) state = silentMs > deadMs ? 'Dead' : 'Fail';
    if (host.timestamp === 0) state = 'Free';
    const program = note ? 'disklock' : 'sanlock';
    return { hostId, name, program, state, generation, ioTimeoutSeconds, deadAfterMs: deadMs };
  }
}
