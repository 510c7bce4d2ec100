import type { Logger } from 'pino';
import * as z from 'zod';
import { hasCode } from './api-error.ts';
import type { Client } from './client.ts';
import type { Ref, Resource } from './resources.ts';
import { pause } from './waiting.ts';

const Lease = z.object({
  metadata: z.object({ resourceVersion: z.string() }),
  spec: z
    .object({
      holderIdentity: z.string().optional(),
      leaseDurationSeconds: z.number().optional(),
      leaseTransitions: z.number().default(0),
    })
    .prefault({}),
});
type Lease = z.infer<typeof Lease>;

const leases: Resource<Lease> = {
  apiVersion: 'coordination.k8s.io/v1',
  kind: 'Lease',
  plural: 'leases',
  schema: Lease,
};

export type Candidate = Readonly<{
  client: Client;
  lease: Ref;
  /** Unique to this process. */
  identity: string;
  log: Logger;
  leaseSeconds?: number;
}>;

/** The server accepts a Lease's times only with six decimals. */
function microTime(date: Date): string {
  return date.toISOString().replace('Z', '000Z');
}

/**
 * Invariant: a leader's term is aborted two thirds of a lease after its last good renewal was
 * issued, and a rival waits a whole lease after it first saw that renewal. Each counts on its own
 * monotonic clock. Leading only saves duplicate work: no lock's safety depends on it.
 */
export class LeaderElection {
  readonly #candidate: Candidate;
  readonly #leaseSeconds: number;
  readonly #retryMs: number;
  readonly #termMs: number;
  #seen: Readonly<{ version: string; atMs: number }> | undefined;

  constructor(candidate: Candidate) {
    this.#candidate = candidate;
    this.#leaseSeconds = candidate.leaseSeconds ?? 15;
    this.#retryMs = (this.#leaseSeconds * 1000) / 8;
    this.#termMs = (this.#leaseSeconds * 1000 * 2) / 3;
  }

  /** Calls `lead` for each term won, until the signal aborts. `lead` must end with its term. */
  async run(lead: (term: AbortSignal) => Promise<void>, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      const issuedAtMs = performance.now();
      if (await this.#claim(signal)) await this.#serve(lead, issuedAtMs, signal);
      await pause(this.#retryMs, signal);
    }
  }

  async #serve(
    lead: (term: AbortSignal) => Promise<void>,
    wonAtMs: number,
    signal: AbortSignal,
  ): Promise<void> {
    const end = new AbortController();
    const term = AbortSignal.any([signal, end.signal]);
    this.#candidate.log.info('leading');
    try {
      await Promise.all([lead(term), this.#renew(wonAtMs, end, term)]);
    } finally {
      end.abort();
      this.#candidate.log.info('no longer leading');
      await this.#resign();
    }
  }

  async #renew(wonAtMs: number, end: AbortController, term: AbortSignal): Promise<void> {
    const expireFrom = (issuedAtMs: number): NodeJS.Timeout =>
      setTimeout(() => end.abort(), Math.max(0, issuedAtMs + this.#termMs - performance.now()));
    let expiry = expireFrom(wonAtMs);
    while (!term.aborted) {
      await pause(this.#retryMs, term);
      const issuedAtMs = performance.now();
      if (!(await this.#claim(term))) continue;
      clearTimeout(expiry);
      expiry = expireFrom(issuedAtMs);
    }
    clearTimeout(expiry);
  }

  /** Takes or renews the lease. False if it is another's, or if we cannot tell. */
  async #claim(outer: AbortSignal): Promise<boolean> {
    const { client, lease: ref, identity, log } = this.#candidate;
    const signal = AbortSignal.any([outer, AbortSignal.timeout(Math.ceil(this.#termMs / 2))]);
    const renewTime = microTime(new Date());
    const ours = { holderIdentity: identity, leaseDurationSeconds: this.#leaseSeconds, renewTime };
    try {
      const lease = await client.get(leases, ref, signal);
      if (lease === undefined) {
        const spec = { ...ours, acquireTime: renewTime };
        await client.create(leases, { metadata: { ...ref }, spec }, signal);
      } else if (lease.spec.holderIdentity === identity) {
        await this.#write(lease, ours, signal);
      } else if (this.#isVacant(lease)) {
        const leaseTransitions = lease.spec.leaseTransitions + 1;
        await this.#write(lease, { ...ours, acquireTime: renewTime, leaseTransitions }, signal);
      } else {
        return false;
      }
      return true;
    } catch (error) {
      if (!outer.aborted && !hasCode(error, 409))
        log.warn({ err: error }, 'cannot claim the lease');
      return false;
    }
  }

  #isVacant({ metadata, spec }: Lease): boolean {
    if (this.#seen?.version !== metadata.resourceVersion) {
      this.#seen = { version: metadata.resourceVersion, atMs: performance.now() };
    }
    const waitMs = (spec.leaseDurationSeconds ?? this.#leaseSeconds) * 1000;
    return !spec.holderIdentity || performance.now() - this.#seen.atMs >= waitMs;
  }

  /** Spares the successor its wait. If this fails, the lease simply runs out. */
  async #resign(): Promise<void> {
    const { client, lease: ref, identity, log } = this.#candidate;
    const signal = AbortSignal.timeout(2000);
    try {
      const lease = await client.get(leases, ref, signal);
      if (lease?.spec.holderIdentity !== identity) return;
      await this.#write(lease, { holderIdentity: null }, signal);
    } catch (error) {
      log.warn({ err: error }, 'cannot give up the lease');
    }
  }

  async #write({ metadata }: Lease, spec: object, signal: AbortSignal): Promise<void> {
    const { client, lease } = this.#candidate;
    await client.patch(leases, lease, { type: 'merge', body: { metadata, spec } }, signal);
  }
}
