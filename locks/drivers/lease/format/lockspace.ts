import { SectorMemo } from '../../sector-memo.ts';
import { type DeltaLease, decodeDelta, type SpaceFormat } from './delta.ts';
import { FormatError, RECORD_BYTES, recordIn } from './fields.ts';
import { sectorOf } from './geometry.ts';

const deltaMemo = new SectorMemo<DeltaLease & SpaceFormat>();

/** Refuses a record of any other lockspace. */
export function decodeHost(sector: Uint8Array, hostId: number, format: SpaceFormat): DeltaLease {
  const lease = deltaMemo.at(hostId, recordIn(sector), () => decodeDelta(sector, hostId));
  if (lease.spaceName === format.spaceName) return lease;
  throw new FormatError(`host ${hostId} is in ${lease.spaceName}, not ${format.spaceName}`);
}

/** The host ids that anyone has ever joined with. */
export function decodeLockspace(area: Uint8Array, format: SpaceFormat): DeltaLease[] {
  const { geometry } = format;
  if (area.length < geometry.areaBytes) throw new FormatError('it is cut short');
  const hosts: DeltaLease[] = [];
  // Most sectors are alike, and comparing costs far less than a checksum.
  let unused: Buffer | undefined;
  for (let hostId = 1; hostId <= geometry.maxHosts; hostId++) {
    const at = (hostId - 1) * geometry.sectorBytes;
    if (unused?.compare(area, at, at + RECORD_BYTES) === 0) continue;
    const record = recordIn(sectorOf(area, geometry, hostId - 1));
    const lease = decodeHost(record, hostId, format);
    if (lease.generation === 0 && lease.timestamp === 0) unused = record;
    else hosts.push(lease);
  }
  return hosts;
}
