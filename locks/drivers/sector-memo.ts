/**
 * Remembers what the sector at each index last decoded to. Between two reads of a record nearly all
 * its sectors stay the same, and comparing one costs far less than checking and parsing it.
 *
 * The disk is read all the same. `decode` must depend on nothing but the bytes and the index, and
 * nobody may change its result.
 */
export class SectorMemo<T> {
  readonly #last = new Map<number, Readonly<{ bytes: Uint8Array; value: T }>>();

  at(index: number, bytes: Uint8Array, decode: () => T): T {
    const last = this.#last.get(index);
    if (last && Buffer.compare(last.bytes, bytes) === 0) return last.value;
    const value = decode();
    this.#last.set(index, { bytes: new Uint8Array(bytes), value });
    return value;
  }
}
