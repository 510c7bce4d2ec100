import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LockError } from '../../lock-error.ts';
import { decodeSector, encodeSector } from '../sector.ts';
import { blankRecord, decodeRecord, RECORD_BYTES } from './record.ts';

const runs = { seed: 1, numRuns: 100 };

test('a sector that is torn anywhere reads as the old value or the new', () => {
  const text = fc.string({ unit: 'grapheme', maxLength: 100 });
  const property = fc.property(text, text, fc.nat(4096), (before, after, cut) => {
    const parts = [
      encodeSector({ after }).subarray(0, cut),
      encodeSector({ before }).subarray(cut),
    ];
    expect([{ before }, { after }]).toContainEqual(decodeSector(Buffer.concat(parts)));
  });
  fc.assert(property, runs);
});

test('a record with any bytes changed is refused with a remedy, or reads as it was', () => {
  const blank = decodeRecord(blankRecord(), 'r');
  const junk = fc.uint8Array({ minLength: 1, maxLength: 6_000, size: 'max' });
  const property = fc.property(fc.nat(RECORD_BYTES), junk, (offset, bytes) => {
    const content = blankRecord();
    Buffer.from(bytes).copy(content, offset);
    try {
      expect(decodeRecord(content, 'r')).toEqual(blank);
    } catch (error) {
      expect(error).toBeInstanceOf(LockError);
    }
  });
  fc.assert(property, runs);
});
