import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import * as z from 'zod';
import { askedLocks } from '../../crds/annotations.ts';
import type { DiskLock, UnlockedPod } from '../../crds/disk-lock.ts';
import { NamespacedMeta } from '../../crds/meta.ts';
import { GATE_CONTAINER } from '../../crds/names.ts';
import type { Client } from '../../kube/client.ts';
import { Informer } from '../../kube/informer.ts';
import { keyOf, podsAs } from '../../kube/resources.ts';

/** All that is kept of a pod that lists a claim. `locks` are those that it has a gate for. */
export type ClaimUser = Readonly<{
  party: UnlockedPod;
  namespace: string;
  claims: readonly string[];
  locks: readonly string[];
}>;

const Volume = z.object({ persistentVolumeClaim: z.object({ claimName: z.string() }).optional() });

/** A pod that asks for nothing has no label to select by. Of one with no claim, nothing is kept. */
export const ClaimUser: z.ZodType<ClaimUser | null> = z
  .object({
    metadata: NamespacedMeta,
    spec: z.object({
      nodeName: z.string().optional(),
      initContainers: z.array(z.object({ name: z.string() })).default([]),
      volumes: z.array(Volume).default([]),
    }),
  })
  .transform(({ metadata: { namespace, name, uid, annotations }, spec }) => {
    const claims = spec.volumes.flatMap((it) => it.persistentVolumeClaim?.claimName ?? []);
    if (claims.length === 0) return null;
    const isGated = spec.initContainers.some((it) => it.name === GATE_CONTAINER);
    return {
      party: { pod: name, uid, ...(spec.nodeName !== undefined && { node: spec.nodeName }) },
      namespace,
      claims,
      locks: isGated ? askedLocks(annotations).map((it) => it.name) : [],
    };
  });

/** Which pods list which claims, in the whole cluster. */
export class ClaimUsers {
  readonly #pods: Informer<ClaimUser | null>;
  readonly #podsListing: (claimKey: string) => string[];
  #isSynced = false;

  constructor(client: Client, log: Logger) {
    const fieldSelector = 'status.phase!=Succeeded,status.phase!=Failed';
    this.#pods = new Informer(client, podsAs(ClaimUser), log, { fieldSelector });
    this.#podsListing = this.#pods.index(
      (user) => user?.claims.map((name) => keyOf({ namespace: user.namespace, name })) ?? [],
    );
  }

  /** Undefined until every pod has been listed. That can take long, so nothing waits for it. */
  of({ metadata: { namespace }, spec }: DiskLock): ClaimUser[] | undefined {
    if (spec.claimName === undefined) return [];
    if (!this.#isSynced) return undefined;
    const claimKey = keyOf({ namespace, name: spec.claimName });
    return this.#podsListing(claimKey).flatMap((key) => this.#pods.get(key) ?? []);
  }

  /** Calls `touch` with the key of each DiskLock whose claim's users may have changed. */
  async run(
    locks: Informer<DiskLock>,
    touch: (lockKey: string) => void,
    signal: AbortSignal,
  ): Promise<void> {
    this.#pods.subscribe((_key, before, after) => {
      const user = after ?? before;
      if (!this.#isSynced || !user || isDeepStrictEqual(before, after)) return;
      for (const { metadata, spec } of locks.values()) {
        const isListed = spec.claimName !== undefined && user.claims.includes(spec.claimName);
        if (isListed && metadata.namespace === user.namespace) touch(keyOf(metadata));
      }
    });
    void this.#pods.synced.then(() => {
      this.#isSynced = true;
      for (const key of locks.keys()) touch(key);
    });
    await this.#pods.run(signal);
  }
}
