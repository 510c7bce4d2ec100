import { expect, test } from 'vitest';
import type { OwnerStatus } from '../keeper/protocol.ts';
import { eventsOf } from './owner-events.ts';
import { eventSchema, type HandoverEvent } from './socket-protocol.ts';

const HELD: OwnerStatus = {
  id: 'a',
  labels: {},
  phase: 'held',
  reason: 'Held',
  message: '',
  stalled: false,
  locks: [],
};
const PREPARED: HandoverEvent = {
  event: 'handover',
  name: 'move',
  role: 'source',
  mode: 'Live',
  phase: 'Prepared',
  locks: ['data'],
  peer: 'b',
};

test.each<[Partial<HandoverEvent>, boolean]>([
  [{}, true],
  [{ phase: 'Pending' }, false],
  [{ phase: 'Released' }, false],
  [{ phase: 'Failed' }, false],
  [{ mode: 'Cold' }, false],
  [{ role: 'target' }, false],
])('only the source of a prepared live handover is asked to release: %j', (change, isAsked) => {
  const handover = { ...PREPARED, ...change };
  const asked = {
    event: 'release-requested',
    reason: 'Handover',
    locks: ['data'],
    handover: 'move',
  };
  expect(eventsOf(HELD, handover).map((it) => eventSchema.parse(it))).toMatchObject([
    { event: 'status', held: true },
    handover,
    ...(isAsked ? [asked] : []),
  ]);
});
