import { crc32 } from 'node:zlib';
import { SECTOR_BYTES } from '../disk.ts';

const COPY_BYTES = SECTOR_BYTES / 2;
const CHECKSUM_DIGITS = 8;
const NEWLINE = 0x0a;

const checksum = (text: string): string => crc32(text).toString(16).padStart(CHECKSUM_DIGITS, '0');

/** One line: a checksum, a space and JSON. */
export function encodeLine(value: unknown): Buffer {
  const json = JSON.stringify(value);
  return Buffer.from(`${checksum(json)} ${json}\n`);
}

/** Undefined unless `bytes` begin with a whole line. */
export function decodeLine(bytes: Uint8Array): unknown {
  const end = bytes.indexOf(NEWLINE);
  if (end <= CHECKSUM_DIGITS) return undefined;
  const line = Buffer.from(bytes.buffer, bytes.byteOffset, end).toString();
  const json = line.slice(CHECKSUM_DIGITS + 1);
  if (checksum(json) !== line.slice(0, CHECKSUM_DIGITS)) return undefined;
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

/** The line goes in each half, so that a write cut short leaves one of them whole. */
export function encodeSector(value: unknown): Buffer {
  const line = encodeLine(value);
  if (line.length > COPY_BYTES) throw new RangeError('The value does not fit in a sector.');
  const sector = Buffer.alloc(SECTOR_BYTES);
  line.copy(sector, 0);
  line.copy(sector, COPY_BYTES);
  return sector;
}

export function decodeSector(sector: Uint8Array): unknown {
  return decodeLine(sector.subarray(0, COPY_BYTES)) ?? decodeLine(sector.subarray(COPY_BYTES));
}

export function sectorAt(content: Uint8Array, index: number): Uint8Array {
  return content.subarray(index * SECTOR_BYTES, (index + 1) * SECTOR_BYTES);
}
