import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { blankLockspace, decodeDelta, encodeDelta } from './delta.ts';
import { checksum, FormatError } from './fields.ts';
import { GEOMETRIES, geometryOf, SMALL_SECTORS } from './geometry.ts';
import { type Claim, decodeHostSector, encodeHostSector, type HostSector } from './host-sector.ts';
import { decodeLeader, encodeLeader } from './leader.ts';
import { decodeLockspace } from './lockspace.ts';
import {
  blankResource,
  decodeOrders,
  decodeRequest,
  decodeResource,
  decodeResourceLeader,
  encodeRequest,
} from './resource.ts';

/** Pieces of a sector, by offset. */
function sector(pieces: Record<number, string>) {
  const bytes = Buffer.alloc(512);
  for (const [at, hex] of Object.entries(pieces)) bytes.write(hex, Number(at), 'hex');
  return bytes;
}

// Written by sanlock 3.8.5, for the lockspace LS with io_timeout 1 and the resource R1.
const DELTA_HEAD = { 0: '10202112040003001000000000020000', 24: '01', 56: '4c53' };
const LEADER_HEAD = {
  0: '10201506040006001000000000020000',
  16: 'd007',
  24: 'd007',
  56: '4c53',
  104: '5231',
};
const GRANTED = { ...LEADER_HEAD, 32: '01', 40: '01', 48: '01', 176: '01', 184: '01', 192: 'f101' };
const REAL = {
  freshDelta: sector({ ...DELTA_HEAD, 168: 'c074f1b000000100' }),
  joinedDelta: sector({
    ...DELTA_HEAD,
    32: '01',
    40: '01',
    104: '686f737441',
    152: 'f401',
    168: 'c2dfa7df00000100',
    176: '01',
    184: '11',
    192: '22',
    256: '06',
  }),
  freshLeader: sector({ ...LEADER_HEAD, 168: '73a77320' }),
  heldLeader: sector({ ...GRANTED, 152: 'f101', 168: 'b99af7cb' }),
  freedLeader: sector({ ...GRANTED, 168: '83f4b68d' }),
  freshRequest: sector({ 0: '1120290801000100' }),
  forcedRequest: sector({ 0: '1120290801000100', 8: '02', 16: '01' }),
  owner: sector({ 0: '01', 8: '01', 16: '01', 24: '01', 32: 'f101', 40: '01', 48: '35d12782' }),
  sharer: sector({
    0: '7217',
    8: '7217',
    16: '02',
    24: '01',
    32: 'f101',
    40: '04',
    48: '8f88d1f101',
    128: '01',
    136: '01',
  }),
};
const FORMAT = { geometry: SMALL_SECTORS, spaceName: 'LS', resourceName: 'R1' };

describe('what sanlock wrote', () => {
  test('has our checksum', () => {
    expect([Buffer.from('123456789'), Buffer.alloc(48)].map((it) => checksum(it))).toEqual([
      0xe8c7bb34, 0xcb5ad842,
    ]);
  });

  test('is what we format', () => {
    const space = blankLockspace(FORMAT, 1);
    expect(
      space.equals(Buffer.concat([...Array(2000).fill(REAL.freshDelta), Buffer.alloc(48 * 512)])),
    ).toBe(true);
    const resource = Buffer.concat([REAL.freshLeader, REAL.freshRequest], 2 ** 20);
    expect(blankResource(FORMAT).equals(resource)).toBe(true);
  });

  test('is read, and written back the same', () => {
    const host = decodeDelta(REAL.joinedDelta, 1);
    const event = { generation: 1n, event: 0x11n, data: 0x22n };
    expect(host).toMatchObject({
      hostName: 'hostA',
      timestamp: 500,
      event,
      notified: [2, 3],
      note: undefined,
    });
    expect(encodeDelta(FORMAT, host)).toEqual(REAL.joinedDelta);
    for (const [bytes, timestamp] of [
      [REAL.heldLeader, 497],
      [REAL.freedLeader, 0],
    ] as const) {
      const leader = decodeResourceLeader(bytes, FORMAT);
      expect(leader).toMatchObject({ ownerId: 1, version: 1, timestamp });
      expect(encodeLeader('resource', leader)).toEqual(bytes);
    }
    const sharer = decodeHostSector(REAL.sharer, 2);
    expect(sharer).toMatchObject({
      block: { ballot: 6002, version: 4, released: true },
      sharedGeneration: 1,
    });
    expect(encodeHostSector(sharer)).toEqual(REAL.sharer);
    expect(encodeHostSector(decodeHostSector(REAL.owner, 1))).toEqual(REAL.owner);
    expect(decodeRequest(REAL.forcedRequest)).toEqual({ version: 2, mode: 'force' });
    expect(encodeRequest({ version: 2, mode: 'force' })).toEqual(REAL.forcedRequest);
  });
});

function resealed(bytes: Buffer) {
  bytes.writeUInt32LE(checksum(bytes.subarray(0, 168)), 168);
  return bytes;
}

test.each([
  [0, '11', /magic number/],
  [4, '05', /unknown version/],
  [6, '05', /unknown version/],
  [8, '14', /unknown flags/],
  [8, '20', /no geometry/],
  [12, '0010', /its lockspace has/],
  [16, 'd107', /2001 hosts/],
  [32, 'd107', /its owner/],
  [55, 'ff', /too large/],
  [57, '54', /LT:R1, not LS:R1/],
])('a leader with byte %i set to %s is refused', (at, hex, message) => {
  const bytes = Buffer.from(REAL.heldLeader);
  bytes.write(hex, at, 'hex');
  expect(() => decodeResourceLeader(resealed(bytes), FORMAT)).toThrow(message);
});

test('a record without an align flag has the old geometry', () => {
  expect([512, 4096].map((bytes) => geometryOf(bytes, 0).areaBytes)).toEqual([2 ** 20, 2 ** 23]);
});

test.each(GEOMETRIES)(
  '$sectorBytes/$areaBytes is formatted whole, and refused when short',
  (geometry) => {
    const format = { ...FORMAT, geometry };
    const [space, resource] = [blankLockspace(format, 10), blankResource(format)];
    expect(decodeLockspace(space, format)).toEqual([]);
    expect(decodeResource(resource, format)).toMatchObject({
      sectors: [],
      leader: { hostCount: geometry.maxHosts },
    });
    expect(() => decodeLockspace(space.subarray(0, -512), format)).toThrow(/cut short/);
    expect(() => decodeResource(resource.subarray(0, -512), format)).toThrow(/cut short/);
  },
);

const CLAIM: Claim = {
  name: 'shop/db-0',
  node: 'node-1',
  hostId: 'h'.repeat(24),
  bootId: 'b'.repeat(36),
  state: 'held',
  mode: 'exclusive',
  grantId: 'g'.repeat(16),
  covered: true,
  failoverAfterMs: 30_000,
  generation: 3,
  sequence: 2 ** 50,
  token: 9,
  bid: 0,
  lastToken: 8,
  lastExclusive: 7,
  since: '2026-01-01T00:00:00.000Z',
  renewedAt: '2026-01-01T00:00:03.000Z',
};
const OURS: HostSector = { ...decodeHostSector(REAL.owner, 1), claim: CLAIM };

describe('fuzzed', () => {
  const SEEDED = { seed: 5, numRuns: 1_000 };

  test("any names fit, and leave sanlock's fields and ours as they were", () => {
    const text = (maxLength: number) => fc.string({ unit: 'grapheme', maxLength, size: 'max' });
    const property = fc.property(text(320), text(253), (name, node) => {
      const bytes = encodeHostSector({ ...OURS, claim: { ...CLAIM, name, node } });
      const { claim, block } = decodeHostSector(bytes, 1);
      expect(bytes.subarray(0, 56)).toEqual(REAL.owner.subarray(0, 56));
      expect({ block, claim }).toEqual({
        block: OURS.block,
        claim: { ...CLAIM, name: claim!.name, node: claim!.node },
      });
      expect(name.startsWith(claim!.name) && node.startsWith(claim!.node)).toBe(true);
    });
    fc.assert(property, { ...SEEDED, numRuns: 200 });
  });

  test('a flipped bit is refused, or turns our holder into one judged as sanlock', () => {
    const property = fc.property(fc.nat(512 * 8 - 1), (bit) => {
      const flipped = (original: Buffer) =>
        original.map((byte, at) => (at === bit >> 3 ? byte ^ (1 << (bit & 7)) : byte));
      if (bit < 172 * 8)
        expect(() => decodeLeader('resource', flipped(REAL.heldLeader))).toThrow(FormatError);
      const decode = () => decodeHostSector(flipped(encodeHostSector(OURS)), 1);
      if (bit < 52 * 8) expect(decode).toThrow(FormatError);
      else expect(decode().claim).toBeUndefined();
    });
    fc.assert(property, SEEDED);
  });

  test('whatever the bytes, and with sound checksums too, a parser gives a value or a FormatError', () => {
    const parsers = [
      (bytes: Buffer) => decodeResourceLeader(bytes, FORMAT),
      (bytes: Buffer) => decodeDelta(bytes, 1),
      (bytes: Buffer) => decodeHostSector(bytes, 1),
      decodeRequest,
      decodeOrders,
    ];
    const original = fc.constantFrom(...Object.values(REAL), encodeHostSector(OURS));
    const edits = fc.array(fc.tuple(fc.nat(511), fc.nat(255)), { maxLength: 12 });
    const length = fc.oneof(
      { arbitrary: fc.constant(512), weight: 9 },
      { arbitrary: fc.nat(511), weight: 1 },
    );
    const property = fc.property(
      original,
      edits,
      fc.nat(2),
      length,
      (from, changes, seal, bytesLeft) => {
        const bytes = Buffer.from(from);
        for (const [at, value] of changes) bytes[at] = value;
        if (seal === 1) resealed(bytes);
        if (seal === 2) {
          bytes.writeUInt32LE(checksum(bytes.subarray(0, 48)), 48);
          bytes.writeUInt32LE(checksum(bytes.subarray(0, 508)), 508);
        }
        for (const parse of parsers) {
          try {
            parse(bytes.subarray(0, bytesLeft));
          } catch (error) {
            expect(error).toBeInstanceOf(FormatError);
          }
        }
      },
    );
    fc.assert(property, SEEDED);
  });
});
