import { expect, test } from 'vitest';
import { handoverStep, isHandingOver, newsOf } from './handover.ts';

const request = {
  uid: 'h',
  name: 'move',
  mode: 'Live',
  phase: 'Prepared',
  locks: ['data'],
  state: 's1',
  source: { uid: 'a', name: 'a' },
  target: { uid: 'b', name: 'b' },
};
const succession = { id: 'h', locks: ['data'] };
const holding = { id: 'a', phase: 'held', locks: [{ name: 'data' }], state: 's1' };
const named = { ...holding, succession };
const offered = {
  ...named,
  phase: 'unlocked',
  locks: [],
  absent: [{ name: 'data', offer: 'open' }],
  isBarred: true,
};
const passed = { ...offered, absent: [{ name: 'data', offer: 'passed' }] };
const waiting = { id: 'b', phase: 'waiting', locks: [{ name: 'data' }] };
const incoming = { id: 'b', phase: 'unlocked', locks: [], isIncoming: true };
const off = { request: undefined };

test.each([
  ['a source names its heir', holding, {}, 'nameHeir'],
  ['and waits for it', offered, {}, 'none'],
  ['but not for ever', offered, { isOverdue: true }, 'takeBack'],
  ['it takes back what is called off', offered, off, 'takeBack'],
  ['unless it is ending', offered, { ...off, cannotTakeBack: true }, 'forgetHeir'],
  ['or the target was first', passed, off, 'forgetHeir'],
  ['a release in flight keeps the heir named', named, { ...off, isAsking: true }, 'none'],
  [
    'a request that is not read yet calls nothing off',
    offered,
    { ...off, isRequestKnown: false },
    'none',
  ],
  ['a live target is let in', waiting, { isAtGate: true }, 'letIn'],
  [
    'but not before the source is ready',
    waiting,
    { isAtGate: true, request: { ...request, state: undefined } },
    'none',
  ],
  [
    'a cold target never is',
    waiting,
    { isAtGate: true, request: { ...request, mode: 'Cold' } },
    'none',
  ],
  ['nor is another pod', { ...waiting, id: 'c' }, { isAtGate: true }, 'none'],
  ['an incoming pod may start', incoming, { containers: 'starting' }, 'none'],
  ['once', incoming, {}, 'bar'],
  ['and is fenced if it starts again', incoming, { containers: 'restarted' }, 'fenceRestart'],
  ['or if the handover ends', { ...incoming, isBarred: true }, off, 'dismiss'],
  ['unless it may just be winning', { ...incoming, isBarred: true, isTaking: true }, off, 'none'],
])('%s', (_, status, more, step) => {
  expect(
    handoverStep({ status, request, isRequestKnown: true, containers: 'started', ...more }),
  ).toBe(step);
});

test.each([
  ['before the heir is named', holding, false, 'Prepared'],
  ['once it is', named, true, 'Prepared'],
  ['after the release', offered, true, 'Released'],
  ['after the target has won', passed, true, 'Succeeded'],
  ['after a taking back', { ...named, state: 's2' }, false, 'Failed'],
])('the source %s', (_, status, mayRelease, phase) => {
  expect(isHandingOver(request, status)).toBe(mayRelease);
  expect(newsOf(request, status, true)).toMatchObject({ role: 'source', peer: 'b', phase });
});
