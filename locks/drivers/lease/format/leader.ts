import {
  checksum,
  FormatError,
  hex,
  NAME_BYTES,
  RECORD_BYTES,
  readCount,
  readName,
  recordIn,
  writeCounts,
} from './fields.ts';
import { ALIGN_FLAGS, type Geometry, geometryOf } from './geometry.ts';

const KINDS = {
  resource: { magic: 0x06152010, version: 0x00060004 },
  lockspace: { magic: 0x12212010, version: 0x00030004 },
} as const;
export type AreaKind = keyof typeof KINDS;

const CLEARED_MAGIC = 0x11282016;
const SHORT_HOLD = 0x1;
const CHECKSUM_AT = 168;

/** sanlock's leader record. It heads a resource, and is each host's delta lease in a lockspace. */
export type Leader = Readonly<{
  geometry: Geometry;
  /** The owner wants shared mode, and will free the leader in a moment. */
  shortHold: boolean;
  hostCount: number;
  maxHosts: number;
  ownerId: number;
  ownerGeneration: number;
  /** sanlock's `lver`. */
  version: number;
  spaceName: string;
  /** Of the resource, or in a lockspace of the host. */
  name: string;
  /** 0 means free. Only ever compared for equality. */
  timestamp: number;
  ioTimeoutSeconds: number;
  /** In a resource: the writer's id, generation and clock. In a lockspace: an event. */
  extra: readonly [bigint, bigint, bigint];
}>;

export function kindOf(sector: Uint8Array): AreaKind | undefined {
  const magic = recordIn(sector).readUInt32LE(0);
  return (['resource', 'lockspace'] as const).find((kind) => KINDS[kind].magic === magic);
}

export function encodeLeader(kind: AreaKind, leader: Leader): Buffer {
  const { geometry, hostCount, maxHosts, ownerId, ownerGeneration, version } = leader;
  const record = Buffer.alloc(RECORD_BYTES);
  record.writeUInt32LE(KINDS[kind].magic, 0);
  record.writeUInt32LE(KINDS[kind].version, 4);
  record.writeUInt32LE(geometry.alignFlag | (leader.shortHold ? SHORT_HOLD : 0), 8);
  record.writeUInt32LE(geometry.sectorBytes, 12);
  writeCounts(record, 16, [hostCount, maxHosts, ownerId, ownerGeneration, version]);
  record.write(leader.spaceName, 56, NAME_BYTES);
  record.write(leader.name, 104, NAME_BYTES);
  writeCounts(record, 152, [leader.timestamp]);
  record.writeUInt32LE(checksum(record.subarray(0, CHECKSUM_AT)), CHECKSUM_AT);
  record.writeUInt16LE(leader.ioTimeoutSeconds, 174);
  leader.extra.forEach((value, index) => record.writeBigUInt64LE(value, 176 + 8 * index));
  return record;
}

/** What sanlock leaves of a resource that nobody may acquire again. */
export function encodeClearedLeader(): Buffer {
  const record = Buffer.alloc(RECORD_BYTES);
  record.writeUInt32LE(CLEARED_MAGIC, 0);
  return record;
}

export function decodeLeader(kind: AreaKind, sector: Uint8Array): Leader {
  const record = recordIn(sector);
  const [magic, version, flags] = [0, 4, 8].map((offset) => record.readUInt32LE(offset));
  if (magic !== KINDS[kind].magic) {
    throw new FormatError(`its magic number ${hex(magic ?? 0)} is not that of a sanlock ${kind}`);
  }
  // Later sanlocks have leases that are not won by Paxos. Taking part in one would be unsafe.
  const known = KINDS[kind].version;
  if (version === undefined || version > known || version >>> 16 !== known >>> 16) {
    throw new FormatError(`it has the unknown version ${hex(version ?? 0)}`, true);
  }
  if (record.readUInt32LE(CHECKSUM_AT) !== checksum(record.subarray(0, CHECKSUM_AT))) {
    throw new FormatError('its checksum is wrong');
  }
  if (flags === undefined || flags & ~(ALIGN_FLAGS | SHORT_HOLD)) {
    throw new FormatError(`it has the unknown flags ${hex(flags ?? 0)}`, true);
  }
  return {
    geometry: geometryOf(record.readUInt32LE(12), flags),
    shortHold: (flags & SHORT_HOLD) !== 0,
    hostCount: readCount(record, 16),
    maxHosts: readCount(record, 24),
    ownerId: readCount(record, 32),
    ownerGeneration: readCount(record, 40),
    version: readCount(record, 48),
    spaceName: readName(record, 56),
    name: readName(record, 104),
    timestamp: readCount(record, 152),
    ioTimeoutSeconds: record.readUInt16LE(174),
    extra: [record.readBigUInt64LE(176), record.readBigUInt64LE(184), record.readBigUInt64LE(192)],
  };
}

export function blankLeader(geometry: Geometry, spaceName: string): Leader {
  return {
    geometry,
    shortHold: false,
    hostCount: 0,
    maxHosts: 1,
    ownerId: 0,
    ownerGeneration: 0,
    version: 0,
    spaceName,
    name: '',
    timestamp: 0,
    ioTimeoutSeconds: 0,
    extra: [0n, 0n, 0n],
  };
}
