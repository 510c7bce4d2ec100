import { FormatError } from './fields.ts';

export const MIB = 1024 * 1024;
export const HOST_ID_MAX = 2000;

/** A lockspace is one area, and so is each resource. */
export type Geometry = Readonly<{
  sectorBytes: number;
  areaBytes: number;
  alignFlag: number;
  maxHosts: number;
}>;

export const SMALL_SECTORS: Geometry = {
  sectorBytes: 512,
  areaBytes: MIB,
  alignFlag: 0x10,
  maxHosts: HOST_ID_MAX,
};
export const LARGE_SECTORS: Geometry = {
  sectorBytes: 4096,
  areaBytes: 8 * MIB,
  alignFlag: 0x80,
  maxHosts: HOST_ID_MAX,
};
/** The smallest that suits every device. */
export const COMPACT: Geometry = {
  sectorBytes: 4096,
  areaBytes: MIB,
  alignFlag: 0x10,
  maxHosts: 250,
};

export const GEOMETRIES: readonly Geometry[] = [
  SMALL_SECTORS,
  LARGE_SECTORS,
  COMPACT,
  { sectorBytes: 4096, areaBytes: 2 * MIB, alignFlag: 0x20, maxHosts: 500 },
  { sectorBytes: 4096, areaBytes: 4 * MIB, alignFlag: 0x40, maxHosts: 1000 },
];

export const ALIGN_FLAGS = 0xf0;

/** Old records have no align flag, and mean the first geometry of their sector size. */
export function geometryOf(sectorBytes: number, flags: number): Geometry {
  const align = flags & ALIGN_FLAGS;
  const found = GEOMETRIES.find(
    (it) => it.sectorBytes === sectorBytes && (align === 0 || it.alignFlag === align),
  );
  if (found) return found;
  const alignment = `align flag 0x${align.toString(16)}`;
  throw new FormatError(`sanlock has no geometry of ${sectorBytes}-byte sectors with ${alignment}`);
}

export function describeGeometry({ sectorBytes, areaBytes }: Geometry): string {
  return `${sectorBytes}-byte sectors in ${areaBytes / MIB} MiB`;
}

export function sectorOf(area: Uint8Array, { sectorBytes }: Geometry, index: number): Uint8Array {
  return area.subarray(index * sectorBytes, (index + 1) * sectorBytes);
}

/** The sectors of a resource. */
export const LEADER_SECTOR = 0;
export const REQUEST_SECTOR = 1;
export const hostSectorIndex = (hostId: number): number => hostId + 1;
/** sanlock puts it here whatever the geometry, so in a small area it would lie in the next one. */
export const VALUE_SECTOR = HOST_ID_MAX + 2;
/** Ours. sanlock never uses it. */
export const breakSectorIndex = ({ maxHosts }: Geometry): number => maxHosts + 3;
