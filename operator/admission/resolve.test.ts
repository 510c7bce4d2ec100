// Which locks a pod ends up with, from templates and from disklock.io/volumes.
import fc from 'fast-check';
import { applyPatch } from 'rfc6902';
import { expect, test } from 'vitest';
import { parsePodRequest } from '../../crds/annotations.ts';
import { DiskLockSpec } from '../../crds/disk-lock.ts';
import { admit } from './admit.ts';
import { Pod } from './pod.ts';

const lock = (name, spec, metadata = {}) => ({
  metadata: { name, ...metadata },
  spec: DiskLockSpec.parse(spec),
});
const LOCKS = [
  lock('db-a', { claimName: 'shard-a' }),
  lock('db-b', { claimName: 'shard-b' }),
  lock('db-5432', { claimName: 'port' }),
  lock('made', { claimName: 'made' }, { labels: { 'disklock.io/created': 'true' } }),
  lock('going', { claimName: 'going' }, { deletionTimestamp: 'now' }),
  lock('one', { claimName: 'twice' }),
  lock('two', { claimName: 'twice' }),
  lock('vm', { claimName: 'images', path: 'vm.img' }),
];
const lookups = {
  lock: async ({ name }) => LOCKS.find((it) => it.metadata.name === name),
  locksIn: async () => LOCKS,
  isBlockClaim: async () => false,
};

const claim = (name, claimName) => ({ name, persistentVolumeClaim: { claimName } });
const VOLUMES = [
  claim('data', 'data-db-0'),
  claim('cache', 'shard-a'),
  { name: 'tmp', emptyDir: {} },
  { name: 'scratch', ephemeral: {} },
];

function podOf({ locks, volumes, labels, annotations, ...spec }) {
  const asked = { 'disklock.io/locks': locks, 'disklock.io/volumes': volumes, ...annotations };
  const pod = {
    metadata: { labels: { shard: 'a', 'x.io/{s}': 'b', ...labels }, annotations: asked },
    spec: {
      volumes: spec.has ?? VOLUMES,
      containers: [{ name: 'app', ports: [{ containerPort: 5432 }], ...spec.container }],
      serviceAccountName: 'b',
    },
  };
  return JSON.parse(JSON.stringify(pod));
}

const decide = (pod) => admit(Pod.parse(pod), 'ns', lookups, { image: 'gate', resources: {} });

async function admitted(pod) {
  const decision = await decide(pod);
  expect(decision).toMatchObject({ kind: 'admit' });
  const result = structuredClone(pod);
  applyPatch(result, JSON.parse(JSON.stringify(decision.patch)));
  return result;
}

test.each([
  [{ locks: 'db-{metadata.labels.shard}' }, 'db-a:exclusive'],
  [{ locks: 'DB-{ .metadata.labels.shard } : Shared,\n' }, 'db-a:shared'],
  [{ locks: 'db-{metadata.labels.shard}', labels: { shard: 'B' } }, 'db-b:exclusive'],
  [{ locks: 'db-{metadata.labels."x.io/{s}"} db-a' }, 'db-a:exclusive,db-b:exclusive'],
  [{ locks: 'db-{spec.serviceAccountName}' }, 'db-b:exclusive'],
  [{ locks: 'db-{spec.containers.-1.ports[0].containerPort}' }, 'db-5432:exclusive'],
  [
    { locks: 'db-{metadata.labels.(metadata.labels.by)}', labels: { by: 'shard' } },
    'db-a:exclusive',
  ],
  [
    { locks: '{spec.volumes.-1.persistentVolumeClaim.claimName}', has: [claim('v', 'made')] },
    'made:exclusive',
  ],
  [{ volumes: 'data' }, 'data-db-0:exclusive', 'data-db-0'],
  [{ volumes: '- Data: Shared\r\n- data:shared,' }, 'data-db-0:shared', 'data-db-0'],
  [{ volumes: 'cache' }, 'db-a:exclusive'],
  [{ volumes: 'cache', locks: 'db-a' }, 'db-a:exclusive'],
  [{ volumes: '*:shared' }, 'data-db-0:shared,db-a:shared', 'data-db-0'],
  [
    { volumes: 'cache:ro, *', locks: 'db-b' },
    'data-db-0:exclusive,db-a:readonly,db-b:exclusive',
    'data-db-0',
  ],
  [
    { volumes: '*:ro', locks: 'db-b', has: [claim('v', 'made')] },
    'db-b:exclusive,made:readonly',
    'made',
  ],
])('%j resolves to %s, and again on a second call', async (options, resolved, created) => {
  const forged = { 'disklock.io/resolved-locks': 'vm:shared', 'disklock.io/created-locks': 'vm' };
  const pod = await admitted(podOf({ ...options, annotations: forged }));
  expect(pod.metadata.annotations).toEqual({
    ...podOf(options).metadata.annotations,
    'disklock.io/resolved-locks': resolved,
    'disklock.io/created-locks': created,
  });
  expect(await admitted(pod)).toEqual(pod);
});

test('32 claims with the longest names can be read back', async () => {
  const has = Array.from({ length: 32 }, (_, at) => claim(`v${at}`, `${at}`.padEnd(253, 'x')));
  const { metadata } = await admitted(podOf({ volumes: '*', has }));
  expect(parsePodRequest(metadata.annotations).locks).toHaveLength(32);
});

const noted = (note) => ({ locks: 'db-a, {metadata.annotations.note}', annotations: { note } });
const only = (claimName) => ({ volumes: 'v', has: [claim('v', claimName)] });
const many = Array.from({ length: 33 }, (_, at) => claim(`v${at}`, `c${at}`));

test.each([
  ['a missing label', { locks: 'db-{metadata.labels.shrad}' }, /no "shrad"\. It has "shard"/],
  ['a name to come', { locks: '{metadata.name}' }, /gets that field later\. Use a label/],
  ['a node to come', { locks: '{spec.nodeName}' }, /gets that field later/],
  ['a map', { locks: '{metadata.labels}' }, /not a text or a number/],
  ['a prototype', { locks: '{metadata.constructor.name}' }, /has no "constructor"/],
  ['an open brace', { locks: 'db-{metadata.name' }, /"\{" without its partner/],
  ['an unrendered chart', { locks: '{{ .Values.lock }}' }, /without its partner/],
  ['an empty template', { locks: 'db{}' }, /needs a key/],
  ['an empty value', noted(''), /cannot be part of/],
  ['a value that would drop a lock', noted('-'), /cannot be part of/],
  ['a value that would add a lock', noted('db-b,made'), /cannot be part of/],
  ['a value that would set a mode', noted('db-b:ro'), /cannot be part of/],
  ['a value that is a template', noted('{metadata.labels.shard}'), /cannot be part of/],
  ['too much text', { locks: 'a'.repeat(4097) }, /4097 characters long\. The limit is 4096/],
  ['an unknown volume', { volumes: 'dta' }, /no such volume\. Name .*"data", "cache"/],
  ["a claim's name", { volumes: 'shard-a' }, /which is a claim\. Name its volume, "cache"/],
  ['an emptyDir', { volumes: 'tmp' }, /not a persistentVolumeClaim/],
  ['an ephemeral volume', { volumes: 'scratch' }, /nobody shares it/],
  ['* with no claim', { volumes: '*', has: VOLUMES.slice(2) }, /no claim that others could share/],
  ['no volume', { volumes: ' , ' }, /disklock\.io\/volumes names no lock/],
  ['two modes', { volumes: 'cache', locks: 'db-a:shared' }, /"db-a" as both shared and exclusive/],
  ['too many claims', { volumes: '*', has: many }, /33 locks\. The limit is 32/],
  ['a claim with two DiskLocks', only('twice'), /"one" and "two" both guard it/],
  ['a claim whose files are locked', only('images'), /"vm" guards one file/],
  ['a name that is taken', only('db-a'), /which is taken\. Create a DiskLock/],
  ["the socket's name", only('sock'), /which is taken/],
  ['a claimName that is a list', only('a:ro,b'), /cannot be a claim's name/],
  ['a DiskLock on its way out', only('going'), /being deleted/],
  [
    'a block device',
    { ...only('raw'), container: { volumeDevices: [{ name: 'v' }] } },
    /with a lockspace/,
  ],
  ['a label', { labels: { 'disklock.io/volumes': 'data' } }, /volumes is among the pod's labels/],
  ['a typo', { annotations: { 'disklock.io/volume': 'data' } }, /mean disklock\.io\/volumes\?/],
])('refuses %s', async (_, options, message) => {
  expect(await decide(podOf(options))).toEqual({
    kind: 'refuse',
    message: expect.stringMatching(message),
  });
});

test("no refusal repeats a pod's control characters", async () => {
  const text = fc.string({ unit: 'binary' }).map((it) => `${it}\u001b[2J\n`);
  const property = fc.asyncProperty(text, async (it) => {
    for (const options of [
      { locks: `{${it}}` },
      { locks: '{metadata.labels.none}', labels: { [it]: 'a' } },
      { volumes: it },
      { volumes: 'none', has: [claim(it, 'a')] },
      noted(it),
      only(it),
    ]) {
      expect((await decide(podOf(options))).message).not.toMatch(/[\p{Cc}\p{Cf}]/u);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});
