import { expect, test } from 'vitest';
import { admitBinding } from './binding.ts';

test.each([
  [{}, /takes no lock before its binding/],
  [{ 'disklock.io/before-mount': 'true' }, /patched/],
])('only a BeforeMount pod is given a reservation: %j', async (labels, outcome) => {
  const client = {
    get: async () => ({ metadata: { namespace: 'ns', name: 'app', uid: 'u', labels }, spec: {} }),
    patch: () => Promise.reject(new Error('patched')),
  };
  const binding = { metadata: { name: 'app' }, target: { name: 'node' } };
  expect((await admitBinding(client, binding, 'ns').catch((it) => it)).message).toMatch(outcome);
});
