import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../test/support/scratch.ts';
import { serviceAccount } from './service-account.ts';

const at = (host) => ({ KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: '443' });

test.each([
  ['127.0.0.1', 'https://127.0.0.1:443'],
  ['::1', 'https://[::1]:443'],
])('the server at %s', (host, server) => {
  expect(serviceAccount(at(host)).getCurrentCluster()).toEqual({ server });
});

test('outside a pod, it says what is missing', () => {
  expect(() => serviceAccount({})).toThrow(/KUBERNETES_SERVICE_HOST .* in a pod/);
});

test('a rotated token and authority are used by the next request', async (context) => {
  const folder = scratchDirectory(context);
  const access = serviceAccount(at('127.0.0.1'), folder);
  for (const age of ['old', 'new']) {
    writeFileSync(join(folder, 'token'), `${age}-token\n`);
    writeFileSync(join(folder, 'ca.crt'), `${age}-authority\n`);
    const options = { headers: { Accept: 'application/json' } };
    await access.applyToHTTPSOptions(options);
    expect(options).toEqual({
      ca: `${age}-authority`,
      headers: { Accept: 'application/json', Authorization: `Bearer ${age}-token` },
    });
  }
});
