import { slotSchema } from '../../locks/drivers/fcntl/record.ts';
import { decodeSector } from '../../locks/drivers/sector.ts';
import type { Limit } from './referee.ts';
import type { RunningHost } from './world/host.ts';
import type { World } from './world/world.ts';

/** Notes when a run goes beyond what is promised, as the top of faults.ts defines it. */
export class Limits {
  readonly #world: World;
  /** By lock: the greatest token that was witnessed, and whether the witness has lost it. */
  readonly #witnessed = new Map<string, { token: number; isBehind: boolean }>();
  readonly #lostRecords = new Set<string>();

  constructor(world: World) {
    this.#world = world;
    for (const { name: lock } of world.scenario.locks) {
      world.share(lock).onOverwrite = (name, before, after) =>
        this.#overwritten(lock, name, before, after);
    }
  }

  /** Applies to the host's pods that may have written by now. */
  reached({ sidecar }: RunningHost, limit: Limit): void {
    for (const pod of sidecar.pods.values()) if (pod.grant) pod.limits.add(limit);
  }

  broken(lock: string, through: number): void {
    for (const host of this.#world.hosts) {
      for (const pod of host.sidecar.pods.values()) {
        const token = pod.grant?.locks.find(({ name }) => name === lock)?.token ?? Infinity;
        if (token <= through) pod.forcedLocks.add(lock);
      }
    }
  }

  recordLost(lock: string): void {
    this.#lostRecords.add(lock);
    if (this.#witnessed.get(lock)?.isBehind) this.witnessLost(lock);
  }

  witnessLost(lock: string): void {
    this.#world.referee.voided.set(lock, 'witness-lost');
  }

  #overwritten(lock: string, name: string, before: Uint8Array, after: Uint8Array): void {
    const [old, fresh] = [before, after].map((it) => slotSchema.safeParse(decodeSector(it)).data);
    if (!old) return;
    if (name.endsWith('.disklock') && name !== 'user.disklock') {
      const isBuried =
        old.mode === 'shared' && old.state === 'held' && fresh?.grantId !== old.grantId;
      if (isBuried && (fresh?.token ?? 0) <= old.token)
        this.#world.referee.voided.set(lock, 'sharer-buried');
      return;
    }
    const token = Math.max(old.token, this.#witnessed.get(lock)?.token ?? 0);
    const isBehind = !fresh || fresh.token < token;
    this.#witnessed.set(lock, { token, isBehind });
    if (isBehind && this.#lostRecords.has(lock)) this.witnessLost(lock);
  }
}
