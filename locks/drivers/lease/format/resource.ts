import { NO_ORDERS, type Orders, ordersSchema } from '../../orders.ts';
import { decodeLine, encodeLine } from '../../sector.ts';
import { SectorMemo } from '../../sector-memo.ts';
import type { SpaceFormat } from './delta.ts';
import { FormatError, isBlank, RECORD_BYTES, RUN_BYTES, recordIn, writeCounts } from './fields.ts';
import {
  breakSectorIndex,
  describeGeometry,
  hostSectorIndex,
  REQUEST_SECTOR,
  sectorOf,
} from './geometry.ts';
import { decodeHostSector, type HostSector } from './host-sector.ts';
import { blankLeader, decodeLeader, encodeLeader, type Leader } from './leader.ts';

const REQUEST_MAGIC = 0x08292011;
const REQUEST_VERSION = 0x00010001;
const FORCE_MODES = ['none', 'force', 'graceful'] as const;

/** Asks whoever holds a version below `version` to give the lease up. */
export type LeaseRequest = Readonly<{ version: number; mode: (typeof FORCE_MODES)[number] }>;
export const NO_REQUEST: LeaseRequest = { version: 0, mode: 'none' };

export type ResourceFormat = SpaceFormat & Readonly<{ resourceName: string }>;

export type Resource = Readonly<{
  leader: Leader;
  request: LeaseRequest;
  /** Those that were ever written. */
  sectors: readonly HostSector[];
  brokenThrough: number;
}>;

export function encodeRequest({ version, mode }: LeaseRequest): Buffer {
  const record = Buffer.alloc(RECORD_BYTES);
  record.writeUInt32LE(REQUEST_MAGIC, 0);
  record.writeUInt32LE(REQUEST_VERSION, 4);
  writeCounts(record, 8, [version]);
  record.writeUInt32LE(FORCE_MODES.indexOf(mode), 16);
  return record;
}

/** It has no checksum, and exclusion does not rest on it, so nonsense asks for nothing. */
export function decodeRequest(sector: Uint8Array): LeaseRequest {
  const record = recordIn(sector);
  const mode = FORCE_MODES[record.readUInt32LE(16)];
  if (record.readUInt32LE(0) !== REQUEST_MAGIC || !mode) return NO_REQUEST;
  return { version: Number(record.readBigUInt64LE(8)), mode };
}

export const encodeOrders = (orders: Orders): Buffer => encodeLine(orders);

export function decodeOrders(sector: Uint8Array): Orders {
  return ordersSchema.safeParse(decodeLine(recordIn(sector))).data ?? NO_ORDERS;
}

/** Refuses the leader of any other resource. */
export function decodeResourceLeader(sector: Uint8Array, format: ResourceFormat): Leader {
  const leader = decodeLeader('resource', sector);
  const { geometry, spaceName, name, hostCount, maxHosts, ownerId } = leader;
  if (spaceName !== format.spaceName || name !== format.resourceName) {
    const wanted = `${format.spaceName}:${format.resourceName}`;
    throw new FormatError(`it is the lease ${spaceName}:${name}, not ${wanted}`);
  }
  if (geometry !== format.geometry) {
    const [own, other] = [geometry, format.geometry].map(describeGeometry);
    throw new FormatError(`it has ${own}, and its lockspace has ${other}`);
  }
  if (hostCount < 1 || hostCount > Math.min(maxHosts, geometry.maxHosts) || ownerId > hostCount) {
    throw new FormatError(`its count of ${hostCount} hosts does not fit its geometry or its owner`);
  }
  return leader;
}

const hostMemo = new SectorMemo<HostSector>();

export function decodeResource(area: Uint8Array, format: ResourceFormat): Resource {
  const { geometry } = format;
  const leader = decodeResourceLeader(area, format);
  if (area.length < geometry.areaBytes) throw new FormatError('it is cut short');
  const sectors: HostSector[] = [];
  // Beyond its count too: another volume of a quorum may have a greater one.
  for (let hostId = 1; hostId <= geometry.maxHosts; hostId++) {
    const index = hostSectorIndex(hostId);
    const at = index * geometry.sectorBytes;
    if (at % RUN_BYTES === 0 && isBlank(area, at, RUN_BYTES)) {
      hostId += RUN_BYTES / geometry.sectorBytes - 1;
    } else if (!isBlank(area, at)) {
      const record = recordIn(sectorOf(area, geometry, index));
      sectors.push(hostMemo.at(hostId, record, () => decodeHostSector(record, hostId)));
    }
  }
  return {
    leader,
    request: decodeRequest(sectorOf(area, geometry, REQUEST_SECTOR)),
    sectors,
    brokenThrough: decodeOrders(sectorOf(area, geometry, breakSectorIndex(geometry))).brokenThrough,
  };
}

export function blankResource(format: ResourceFormat, version = 0): Buffer {
  const { geometry, spaceName, resourceName } = format;
  const area = Buffer.alloc(geometry.areaBytes);
  const { maxHosts } = geometry;
  const leader = { ...blankLeader(geometry, spaceName), name: resourceName, version };
  encodeLeader('resource', { ...leader, hostCount: maxHosts, maxHosts }).copy(area);
  encodeRequest(NO_REQUEST).copy(area, REQUEST_SECTOR * geometry.sectorBytes);
  return area;
}
