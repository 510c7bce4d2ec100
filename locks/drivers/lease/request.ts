import type { Holder } from '../../terms.ts';
import { REQUEST_SECTOR } from './format/geometry.ts';
import { encodeRequest, type LeaseRequest } from './format/resource.ts';
import type { Quorum } from './quorum.ts';
import { holderOfPeer, standingOf } from './standing.ts';
import { readResource } from './view.ts';
import { stillThere } from './watch.ts';

export async function writeRequest(disks: Quorum, request: LeaseRequest): Promise<void> {
  const record = encodeRequest(request);
  await disks.write((it) => it.use(({ resource }) => resource.write(REQUEST_SECTOR, record)));
}

export type Owners = Readonly<{
  /** Equal for as long as that grant lasts. */
  grants: ReadonlyMap<string, number>;
  /** A request must name this version to be above theirs and above any earlier request. */
  version: number;
}>;

/** How `Owners` names the grant of a sanlock host. */
export const peerGrantOf = ({ hostId, bootId, token }: Holder): string =>
  `${hostId} ${bootId} ${token}`;

/** The host id of each grant, ours and sanlock's. */
export async function readOwners(disks: Quorum): Promise<Owners> {
  const resource = await readResource(disks);
  const { open, peers, nextVersion } = standingOf(resource, undefined);
  const grants = new Map<string, number>();
  for (const { hostId, claim } of resource.sectors) {
    if (claim?.state === 'held' && open.includes(claim)) grants.set(claim.grantId, hostId);
  }
  for (const { peer, host } of await stillThere(disks, peers)) {
    grants.set(peerGrantOf(holderOfPeer(peer, host)), peer.hostId);
  }
  return { grants, version: Math.max(nextVersion, resource.request.version) };
}
