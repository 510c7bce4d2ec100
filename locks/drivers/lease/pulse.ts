import { mergeOrders, type Orders } from '../orders.ts';
import type { Party } from './ballot.ts';
import { hostSectorIndex, REQUEST_SECTOR } from './format/geometry.ts';
import { decodeHostSector } from './format/host-sector.ts';
import type { Leader } from './format/leader.ts';
import { decodeRequest, type LeaseRequest, NO_REQUEST } from './format/resource.ts';
import { Missing } from './layout.ts';
import { leaderAt, newestLeader, ordersAt } from './view.ts';

/** The few sectors that a holder reads at each renewal. */
export type Pulse = Readonly<{
  hasSeat: boolean;
  hasSector: boolean;
  leader: Leader;
  request: LeaseRequest;
  orders: Orders;
}>;

export async function takePulse(
  { disks, seat, claim }: Party,
  fileIds: string | undefined,
): Promise<Pulse> {
  const { hostId, generation } = seat.terms;
  const copies = await disks.read(async (replica) => {
    await replica.verify();
    if (fileIds !== undefined && replica.fileIds !== fileIds) throw new Missing(replica.label);
    return replica.use(async (site) => {
      const { resource } = site;
      const [host, leader, own, request, orders] = await Promise.all([
        seat.readAt(site),
        leaderAt(site),
        resource.read(hostSectorIndex(hostId), (it) => decodeHostSector(it, hostId).claim),
        resource.read(REQUEST_SECTOR, decodeRequest),
        ordersAt(site),
      ]);
      return { host, leader, own, request, orders };
    });
  });
  const requests = copies.map(({ request }) => request);
  return {
    hasSeat: seat.isKeptIn(copies.map(({ host }) => host)),
    hasSector:
      copies.some(({ own }) => own?.grantId === claim.grantId) &&
      copies.every(({ own }) => !own || own.generation <= generation),
    leader: newestLeader(copies.map(({ leader }) => leader)),
    request: requests.toSorted((one, other) => other.version - one.version)[0] ?? NO_REQUEST,
    orders: mergeOrders(copies.map(({ orders }) => orders)),
  };
}
