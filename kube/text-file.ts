import { closeSync, openSync, readSync } from 'node:fs';

const FILE_BYTES_MAX = 16 * 1024 * 1024;

/** A byte-order mark says it. Without one, ASCII in UTF-16 has a zero in every other byte. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8';
}

/** Reads no further than the limit, as a pipe or a device may never end. */
function readBounded(file: string | number): Uint8Array {
  const fd = typeof file === 'number' ? file : openSync(file, 'r');
  try {
    const buffer = Buffer.allocUnsafe(FILE_BYTES_MAX + 1);
    for (let length = 0; length <= FILE_BYTES_MAX; ) {
      const count = readSync(fd, buffer, length, buffer.length - length, null);
      if (count === 0) return buffer.subarray(0, length);
      length += count;
    }
    throw new Error(`it is larger than the limit of ${FILE_BYTES_MAX / 2 ** 20} MiB`);
  } finally {
    if (fd !== file) closeSync(fd);
  }
}

/** Reads a person's file, in UTF-8 or in the UTF-16 that PowerShell saves, with "\n" for line ends. */
export function readTextFile(file: string | number): string {
  const bytes = readBounded(file);
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r+\n|\r/g, '\n');
  try {
    new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    // A legacy code page does not say which one it is.
    const line = text.slice(0, text.indexOf('\ufffd')).split('\n').length;
    throw new Error(`line ${line} is not ${encoding.toUpperCase()}; save the file as UTF-8`);
  }
  return text;
}
