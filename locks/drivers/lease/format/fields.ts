const CRC32C = 0x82f63b78;
const SEED = 0xfffffffe;

const TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? CRC32C : 0);
  return crc;
});

/** CRC-32C as sanlock has it, which no library offers: an odd seed, and no final inversion. */
export function checksum(bytes: Uint8Array): number {
  let crc = SEED | 0;
  for (let at = 0; at < bytes.length; at++) {
    crc = (crc >>> 8) ^ (TABLE[(crc ^ (bytes[at] ?? 0)) & 0xff] ?? 0);
  }
  return crc >>> 0;
}

/** Bytes that are not the record they should be. The message completes "it is unusable: ...". */
export class FormatError extends Error {
  override readonly name = 'FormatError';
  /** A later release may have written it, so it need not be damaged. */
  readonly isUnknown: boolean;

  constructor(cause: string, isUnknown = false) {
    super(cause);
    this.isUnknown = isUnknown;
  }
}

/** Every record lies within this much of its sector, which any device writes all at once. */
export const RECORD_BYTES = 512;

export function recordIn(sector: Uint8Array): Buffer {
  if (sector.length < RECORD_BYTES) throw new FormatError('it is cut short');
  return Buffer.from(sector.buffer, sector.byteOffset, RECORD_BYTES);
}

/** An area is mostly alike, so it is compared in runs of this many bytes before it is by records. */
export const RUN_BYTES = 32 * 1024;
const ZEROS = Buffer.alloc(RUN_BYTES);

/** Whether the record, or the run, at that byte is all zeros. It copies nothing. */
export function isBlank(area: Uint8Array, at: number, bytes = RECORD_BYTES): boolean {
  return ZEROS.compare(area, at, at + bytes, 0, bytes) === 0;
}

/** Leaves room to count on from whatever is read. */
const COUNT_MAX = 2n ** 52n;

export function readCount(record: Buffer, offset: number): number {
  const value = record.readBigUInt64LE(offset);
  if (value > COUNT_MAX) throw new FormatError(`the number at byte ${offset} is too large`);
  return Number(value);
}

export function writeCounts(record: Buffer, offset: number, values: readonly number[]): void {
  values.forEach((value, index) => record.writeBigUInt64LE(BigInt(value), offset + 8 * index));
}

export const NAME_BYTES = 48;

/** Bytes of an older name can follow the NUL, and a name of full length has none. */
export function readName(record: Buffer, offset: number): string {
  const field = record.subarray(offset, offset + NAME_BYTES);
  return field.toString('utf8', 0, field.includes(0) ? field.indexOf(0) : NAME_BYTES);
}

/** Cuts between characters, never within one. */
export function clip(text: string, maxBytes: number): string {
  const bytes = Buffer.alloc(Math.max(0, maxBytes));
  return bytes.toString('utf8', 0, bytes.write(text));
}

export const hex = (value: number): string => `0x${value.toString(16).padStart(8, '0')}`;
