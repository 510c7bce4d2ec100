import { type DiskFile, READS_BEFORE_DAMAGE, SECTOR_BYTES, type Volume } from '../../disk.ts';
import { LockError } from '../../lock-error.ts';
import { FormatError } from './format/fields.ts';
import type { Geometry } from './format/geometry.ts';

/** Where an area begins. */
export type Spot = Readonly<{ volume: Volume; name: string; file: DiskFile; offset: number }>;

export function describeSpot({ volume, name, offset }: Spot): string {
  return volume.describe(name) + (offset ? ` at byte ${offset}` : '');
}

function unusable(spot: Spot, error: FormatError): LockError {
  const problem = `The lease area in ${describeSpot(spot)} is unusable: ${error.message}.`;
  if (error.isUnknown) {
    const remedy = 'Upgrade disklock, or use a lockspace in the format of sanlock 3.8.';
    return new LockError('RecordTooNew', { problem, remedy });
  }
  const remedy =
    'Check the path. If the area is damaged, make sure that nothing uses its locks, then move the ' +
    'file away, or format a device again. It is never overwritten.';
  return new LockError('RecordDamaged', { problem, remedy });
}

/** `at` counts from the start of the area. What `decode` gives must be no view of the content. */
export async function readAt<T>(
  spot: Spot,
  { at = 0, bytes = SECTOR_BYTES },
  decode: (content: Uint8Array) => T,
): Promise<T> {
  for (let reads = 1; ; reads++) {
    const content = await spot.file.read(spot.offset + at, bytes);
    try {
      return decode(content);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      if (reads === READS_BEFORE_DAMAGE) throw unusable(spot, error);
    } finally {
      spot.file.recycle?.(content);
    }
  }
}

/** One lockspace or one resource, as numbered sectors. */
export class Region {
  readonly spot: Spot;
  readonly #geometry: Geometry;

  constructor(spot: Spot, geometry: Geometry) {
    this.spot = spot;
    this.#geometry = geometry;
  }

  read<T>(index: number, decode: (sector: Uint8Array) => T): Promise<T> {
    const { sectorBytes } = this.#geometry;
    return readAt(this.spot, { at: index * sectorBytes, bytes: sectorBytes }, decode);
  }

  readAll<T>(decode: (area: Uint8Array) => T): Promise<T> {
    return readAt(this.spot, { bytes: this.#geometry.areaBytes }, decode);
  }

  /** The volumes of a quorum need not be alike, and past a small area lies the next one. */
  checkHasRoomFor(hostId: number): void {
    const { maxHosts } = this.#geometry;
    if (hostId <= maxHosts) return;
    throw new LockError('LockspaceUnusable', {
      problem: `${describeSpot(this.spot)} has room for ${maxHosts} hosts, and the other volumes for more.`,
      remedy: `Format all volumes alike, or keep the host ids within 1-${maxHosts}.`,
    });
  }

  write(index: number, record: Uint8Array): Promise<void> {
    const sector = Buffer.alloc(this.#geometry.sectorBytes);
    sector.set(record);
    return this.spot.file.write(this.spot.offset + index * sector.length, sector);
  }
}
