import { checksum, readCount, recordIn, writeCounts } from './fields.ts';
import { type Geometry, HOST_ID_MAX } from './geometry.ts';
import { blankLeader, decodeLeader, encodeLeader, type Leader } from './leader.ts';

const NOTE_AT = 200;
const NOTE_CHECKSUM_AT = 220;
const NOTE_MAGIC = 0x31534c44;
const BITMAP_AT = 256;
const IN_DOUBT = 0x1;

export const IO_TIMEOUT_DEFAULT_SECONDS = 10;

/** What a disklock host adds to its delta lease, in bytes that sanlock ignores. */
export type SeatNote = Readonly<{
  failoverAfterMs: number;
  /** Grows with every write. */
  sequence: number;
  /** A write under this host id failed, and may yet land. */
  inDoubt: boolean;
}>;

export type HostEvent = Readonly<{ generation: bigint; event: bigint; data: bigint }>;
export const NO_EVENT: HostEvent = { generation: 0n, event: 0n, data: 0n };

/** One host id's sector in a lockspace. */
export type DeltaLease = Readonly<{
  hostId: number;
  generation: number;
  hostName: string;
  /** 0 if the host has left. */
  timestamp: number;
  ioTimeoutSeconds: number;
  event: HostEvent;
  /** The hosts that should look at the event, and at the requests for their leases. */
  notified: readonly number[];
  /** Undefined if a real sanlock wrote it, or nobody has. */
  note: SeatNote | undefined;
}>;

export type SpaceFormat = Readonly<{ geometry: Geometry; spaceName: string }>;

/** It covers the leader too, so that a note never speaks for a record that sanlock wrote since. */
const noteChecksum = (record: Buffer): number => checksum(record.subarray(0, NOTE_CHECKSUM_AT));

export function encodeDelta({ geometry, spaceName }: SpaceFormat, lease: DeltaLease): Buffer {
  const { event, note } = lease;
  const record = encodeLeader('lockspace', {
    ...blankLeader(geometry, spaceName),
    ownerId: lease.hostId,
    ownerGeneration: lease.generation,
    name: lease.hostName,
    timestamp: lease.timestamp,
    ioTimeoutSeconds: lease.ioTimeoutSeconds,
    extra: [event.generation, event.event, event.data],
  });
  if (note) {
    record.writeUInt32LE(NOTE_MAGIC, NOTE_AT);
    record.writeUInt32LE(note.failoverAfterMs, NOTE_AT + 4);
    writeCounts(record, NOTE_AT + 8, [note.sequence]);
    record.writeUInt32LE(note.inDoubt ? IN_DOUBT : 0, NOTE_AT + 16);
    record.writeUInt32LE(noteChecksum(record), NOTE_CHECKSUM_AT);
  }
  for (const hostId of lease.notified) {
    const at = BITMAP_AT + ((hostId - 1) >> 3);
    record.writeUInt8(record.readUInt8(at) | (1 << ((hostId - 1) & 7)), at);
  }
  return record;
}

function noteIn(record: Buffer): SeatNote | undefined {
  if (record.readUInt32LE(NOTE_AT) !== NOTE_MAGIC) return undefined;
  if (record.readUInt32LE(NOTE_CHECKSUM_AT) !== noteChecksum(record)) return undefined;
  return {
    failoverAfterMs: record.readUInt32LE(NOTE_AT + 4),
    sequence: readCount(record, NOTE_AT + 8),
    inDoubt: (record.readUInt32LE(NOTE_AT + 16) & IN_DOUBT) !== 0,
  };
}

function notifiedIn(record: Buffer): number[] {
  const hostIds: number[] = [];
  for (let at = 0; at < HOST_ID_MAX / 8; at++) {
    const bits = record[BITMAP_AT + at] ?? 0;
    for (let bit = 0; bits >> bit; bit++) if ((bits >> bit) & 1) hostIds.push(at * 8 + bit + 1);
  }
  return hostIds;
}

export function decodeDelta(sector: Uint8Array, hostId: number): DeltaLease & SpaceFormat {
  const leader = decodeLeader('lockspace', sector);
  const record = recordIn(sector);
  const [generation, event, data] = leader.extra;
  return {
    geometry: leader.geometry,
    spaceName: leader.spaceName,
    hostId,
    generation: leader.ownerGeneration,
    hostName: leader.name,
    timestamp: leader.timestamp,
    ioTimeoutSeconds: leader.ioTimeoutSeconds,
    event: { generation, event, data },
    notified: notifiedIn(record),
    note: noteIn(record),
  };
}

export function blankLockspace(format: SpaceFormat, ioTimeoutSeconds: number): Buffer {
  const { geometry, spaceName } = format;
  const leader: Leader = { ...blankLeader(geometry, spaceName), ioTimeoutSeconds };
  const record = encodeLeader('lockspace', leader);
  const area = Buffer.alloc(geometry.areaBytes);
  for (let index = 0; index < geometry.maxHosts; index++) {
    record.copy(area, index * geometry.sectorBytes);
  }
  return area;
}
