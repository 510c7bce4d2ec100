import type { Socket } from 'node:net';
import { answerRequests, sendEvent } from '../../ipc/answerer.ts';
import type { Tenders } from '../../lockspaces/tenders.ts';
import type { Keeper } from '../keeper.ts';
import type { Owner } from '../owner.ts';
import { keeperRequestSchema, type OwnerStatus, type ParsedKeeperRequest } from '../protocol.ts';

type Client = {
  readonly socket: Socket;
  /** Their waits end with the connection, as nobody would be left to let them in. */
  readonly registered: Map<string, Owner>;
  follows?: { ownerId: string | undefined };
};

/** The keeper's side of its socket. */
export class Clients {
  readonly #clients = new Set<Client>();
  readonly #tenders: Tenders;
  /** Who asked for them. Nobody else would tell us when a pid is no longer that volume's. */
  #tendedFor: Client | undefined;

  constructor(tenders: Tenders) {
    this.#tenders = tenders;
  }

  publish(status: OwnerStatus): void {
    for (const { socket, follows, registered } of this.#clients) {
      if (status.phase === 'released') registered.delete(status.id);
      if (follows && (follows.ownerId ?? status.id) === status.id) sendEvent(socket, status);
    }
  }

  accept(socket: Socket, keeper: Keeper, about: Record<'hello' | 'vitals', () => unknown>): void {
    const client: Client = { socket, registered: new Map() };
    this.#clients.add(client);
    socket.once('close', () => {
      this.#clients.delete(client);
      if (this.#tendedFor === client) this.#tenders.set([]);
      for (const [id, owner] of client.registered) {
        const isWanted = this.#clients.values().some(({ registered }) => registered.has(id));
        if (!isWanted) owner.withdraw();
      }
    });
    answerRequests(socket, keeperRequestSchema, (request) => {
      if (request.op === 'hello' || request.op === 'vitals') return about[request.op]();
      if (request.op !== 'tend') return handle(request, keeper, client);
      this.#tendedFor = client;
      return this.#tenders.set(request.lockspaces);
    });
  }
}

function handle(request: ParsedKeeperRequest, keeper: Keeper, client: Client): unknown {
  const known = (ownerId: string): Owner => {
    const owner = keeper.owners.get(ownerId);
    if (!owner) throw new Error(`The owner ${ownerId} is not registered.`);
    return owner;
  };
  switch (request.op) {
    case 'hello':
    case 'vitals':
    case 'tend':
      return undefined;
    case 'register':
      return void client.registered.set(request.owner.id, keeper.register(request.owner));
    case 'addResource':
      return known(request.ownerId).addResource(request.resource);
    case 'acquire':
      return known(request.ownerId).acquire(request.count);
    case 'release':
      return keeper.owners.get(request.ownerId)?.release();
    case 'withdraw':
      return keeper.owners.get(request.ownerId)?.withdraw();
    case 'fence':
      return known(request.ownerId).fence(request.why);
    case 'break':
      return keeper.owners.get(request.ownerId)?.break(request.name, request.token);
    case 'mounted': {
      const { tenure } = known(request.ownerId);
      if (!tenure?.granted || tenure.isVacated) throw new Error('The owner holds no lock.');
      return tenure.noteMounted(request.storages);
    }
    case 'stoppedHosts':
      return void (keeper.stoppedHosts = request.hosts);
    case 'inquire': {
      const { ownerId } = request;
      client.follows = { ownerId };
      const owners =
        ownerId === undefined ? [...keeper.owners.values()] : [keeper.owners.get(ownerId)];
      return owners.flatMap((owner) => owner?.status ?? []);
    }
  }
}
