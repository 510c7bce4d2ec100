import { randomUUID } from 'node:crypto';
import { isAbsolute } from 'node:path';
import { parseDurationMs } from '../../crds/duration.ts';
import { InputError } from '../../crds/input-error.ts';
import type { KeeperClient } from '../../locks/client/keeper-client.ts';
import { type OwnerApi, Refusal } from '../../locks/client/owner-api.ts';
import type { ResourceSpec } from '../../locks/keeper/protocol.ts';

export type Locks = Readonly<{
  /** Those of the command line. */
  own: readonly ResourceSpec[];
  /** One more, with the command line's options. */
  at(path: string): Promise<ResourceSpec[]>;
}>;

function refuseInput(error: unknown): never {
  throw error instanceof InputError
    ? new Refusal({ reason: 'BadRequest', message: error.message })
    : error;
}

/** What a command can ask for on its socket. */
export function hostDesk(keeper: KeeperClient, ownerId: string, locks: Locks): OwnerApi {
  const known = new Map(locks.own.map((it) => [it.name, it]));
  const status: OwnerApi['status'] = () => keeper.statuses.get(ownerId);
  const find = async (lock: string): Promise<ResourceSpec[]> => {
    const resource = known.get(lock);
    if (resource) return [resource];
    if (isAbsolute(lock)) return locks.at(lock);
    throw new InputError(
      'A further lock is named by its absolute path.',
      'GET /v1/locks names the present ones.',
    );
  };
  const acquire: OwnerApi['acquire'] = async ({ lock, mode, state, timeout }, signal) => {
    const timeoutMs = timeout === undefined ? undefined : parseDurationMs(timeout);
    const { locks: held = [], absent = [] } = status() ?? {};
    const all = [...held, ...absent].flatMap(({ name }) => known.get(name) ?? []);
    const found = lock === undefined ? all : await find(lock);
    // The version was that of the first grant.
    const resources = found.map((it) => ({ ...it, mode: mode ?? it.mode, atVersion: undefined }));
    const change = await keeper.take(
      ownerId,
      { requestId: randomUUID(), resources, state, timeoutMs },
      signal,
    );
    if (change.kind === 'done') for (const it of resources) known.set(it.name, it);
    return change;
  };
  return {
    status,
    signals: () => keeper.signals(ownerId),
    acquire: (request, signal) => acquire(request, signal).catch(refuseInput),
    async release(lock) {
      const found = lock === undefined ? undefined : await find(lock).catch(refuseInput);
      return keeper.drop(
        ownerId,
        found?.map(({ name }) => name),
      );
    },
  };
}
