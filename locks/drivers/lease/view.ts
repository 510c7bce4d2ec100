import type { Orders } from '../orders.ts';
import type { DeltaLease } from './format/delta.ts';
import { breakSectorIndex, hostSectorIndex, LEADER_SECTOR } from './format/geometry.ts';
import { encodeHostSector, type HostSector } from './format/host-sector.ts';
import { encodeLeader, type Leader } from './format/leader.ts';
import { decodeHost, decodeLockspace } from './format/lockspace.ts';
import {
  decodeOrders,
  decodeResource,
  decodeResourceLeader,
  type Resource,
} from './format/resource.ts';
import type { Site, Space } from './layout.ts';
import type { Answers, Quorum } from './quorum.ts';

/* What a majority of the volumes add up to. One that is stale only repeats what is superseded. */

function newest<T>(items: readonly T[], rank: (item: T) => readonly number[]): T {
  return items.reduce((best, item) => {
    const theirs = rank(best);
    const difference = rank(item).map((value, index) => value - (theirs[index] ?? 0));
    return (difference.find((it) => it !== 0) ?? 0) > 0 ? item : best;
  });
}

export function newestLeader(leaders: readonly Leader[]): Leader {
  return newest(leaders, ({ version, timestamp }) => [version, Number(timestamp === 0)]);
}

function newestHost(copies: readonly DeltaLease[]): DeltaLease {
  return newest(copies, ({ generation, note, timestamp }) => [
    generation,
    note?.sequence ?? timestamp,
  ]);
}

/** Two who raced for one host id can each have reached other volumes. Both count. */
function newestSectors(copies: readonly HostSector[]): HostSector[] {
  if (copies.length === 1) return [...copies];
  const generation = Math.max(...copies.map(({ claim }) => claim?.generation ?? 0));
  const current = copies.filter(({ claim }) => !claim || claim.generation === generation);
  return [...Map.groupBy(current, ({ claim }) => claim?.grantId).values()].map((same) =>
    newest(same, ({ claim, block }) => [claim?.sequence ?? 0, block.version, block.ballot]),
  );
}

export function mergeResources(copies: readonly Resource[]): Resource {
  const byHost = Map.groupBy(
    copies.flatMap(({ sectors }) => sectors),
    ({ hostId }) => hostId,
  );
  const leaders = copies.map(({ leader }) => leader);
  const hostCount = Math.min(...leaders.map((it) => it.hostCount));
  return {
    leader: { ...newestLeader(leaders), hostCount },
    request: newest(copies, ({ request }) => [request.version]).request,
    sectors: [...byHost.values()].flatMap(newestSectors),
    brokenThrough: Math.max(...copies.map(({ brokenThrough }) => brokenThrough)),
  };
}

export const resourceAt = ({ resource, format }: Site): Promise<Resource> =>
  resource.readAll((area) => decodeResource(area, format));

export const leaderAt = ({ resource, format }: Site): Promise<Leader> =>
  resource.read(LEADER_SECTOR, (sector) => decodeResourceLeader(sector, format));

export const ordersAt = ({ resource, format }: Site): Promise<Orders> =>
  resource.read(breakSectorIndex(format.geometry), decodeOrders);

export async function hostAt({ space, format }: Space, hostId: number): Promise<DeltaLease> {
  space.checkHasRoomFor(hostId);
  return space.read(hostId - 1, (sector) => decodeHost(sector, hostId, format));
}

export async function readResource(disks: Quorum): Promise<Resource> {
  return mergeResources(await disks.read((it) => it.use(resourceAt)));
}

export async function readLeader(disks: Quorum): Promise<Leader> {
  return newestLeader(await disks.read((it) => it.use(leaderAt)));
}

export async function readHost(disks: Quorum, hostId: number): Promise<DeltaLease> {
  return newestHost(await disks.read((it) => it.useSpace((space) => hostAt(space, hostId))));
}

/** The host ids that anyone has ever joined with. */
export async function readHosts(disks: Quorum): Promise<Map<number, DeltaLease>> {
  const copies = await disks.read((it) =>
    it.useSpace(({ space, format }) => space.readAll((area) => decodeLockspace(area, format))),
  );
  const byHost = Map.groupBy(copies.flat(), ({ hostId }) => hostId);
  return new Map([...byHost].map(([hostId, same]) => [hostId, newestHost(same)]));
}

export function writeSector(disks: Quorum, sector: HostSector): Promise<Answers<unknown>> {
  const record = encodeHostSector(sector);
  return disks.write((it) =>
    it.use(({ resource }) => {
      resource.checkHasRoomFor(sector.hostId);
      return resource.write(hostSectorIndex(sector.hostId), record);
    }),
  );
}

export async function writeLeader(disks: Quorum, leader: Leader): Promise<void> {
  await disks.write((it) =>
    it.use(({ resource, format: { geometry, spaceName, resourceName: name } }) => {
      resource.checkHasRoomFor(leader.ownerId);
      // In a quorum the leader may have been read from a volume of another geometry.
      const { maxHosts } = geometry;
      const counts = disks.replicas.length > 1 ? { hostCount: maxHosts, maxHosts } : {};
      const own = { ...leader, ...counts, geometry, spaceName, name };
      return resource.write(LEADER_SECTOR, encodeLeader('resource', own));
    }),
  );
}
