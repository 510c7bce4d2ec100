import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';

const ROOT = join(import.meta.dirname, '../..');
const read = (file) => readFileSync(join(ROOT, file), 'utf8');

const SOURCES = globSync(
  [
    '{operator/controllers,sidecar,locks}/**/*.ts',
    'crds/{names,lockspace}.ts',
    'cli/cluster/diagnosis.ts',
  ],
  { cwd: ROOT },
).filter((file) => !/\.test\.ts$|conformance/.test(file));

/** Where a capitalised word is plainly something else. */
const OTHER_USES =
  /(\b(kind|type|name|state|status|phase|sideEffects|failurePolicy|mountPropagation|takeover)(:| =)|[!=]==|case) '\w+'|z\s*\.enum\(\[[^\]]*\]/g;

/** Reasons are made in many ways, so any other such word counts as one until it is listed here. */
const NOT_REASONS = new Set(
  `True False Unknown Normal Warning Succeeded Failed Pod DiskLock LockNode Lockspace BeforeMount
   FailoverReady Degraded PodScheduled Volume Alone Live Dead Fail NotFound
   Holding StandingBy Stopped Unlocked Missing Handover LockHandover Rollout Cold Force Graceful
   ReplicaSet Deployment`.split(/\s+/),
);

const wordsIn = (source) =>
  [...source.replace(OTHER_USES, '').matchAll(/'([A-Z][a-z][A-Za-z]*)'/g)].map((it) => it[1]);
const reasons = new Set(
  SOURCES.flatMap((file) => wordsIn(read(file))).filter((it) => !NOT_REASONS.has(it)),
);
const entries = [...read('docs/troubleshooting.md').matchAll(/^### (.*)\n(.*)/gm)];
const headings = entries.map((it) => it[1]);

test('every reason has an entry (a word that is no reason goes in NOT_REASONS)', () => {
  expect([...reasons].filter((it) => !headings.includes(it))).toEqual([]);
});

test('every entry is of a reason that exists, is there once, and says something', () => {
  expect(headings.filter((it) => !reasons.has(it))).toEqual([]);
  expect(headings.filter((it, index) => headings.indexOf(it) !== index)).toEqual([]);
  expect(entries.filter((it) => it[2].length < 20).map((it) => it[1])).toEqual([]);
});

test('a new reason is found, however it is made', () => {
  const source = `{ reason: 'One' }; no('TwoWords', m); const r = a ? 'Three' : b; { kind: 'Node' }`;
  expect(wordsIn(source)).toEqual(['One', 'TwoWords', 'Three']);
});
