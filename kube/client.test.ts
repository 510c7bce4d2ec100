import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import * as z from 'zod';
import { loopbackApi, send } from '../test/support/loopback-api.ts';
import { podsAs } from './resources.ts';

const pods = podsAs(z.unknown());
const ref = { namespace: 'ns', name: 'a' };
const ok = (_, response) => send(response, {});

test('100 requests share one connection', async () => {
  const api = await loopbackApi(ok);
  for (let count = 0; count < 100; count++) await api.client.get(pods, ref);
  expect(api.connections()).toBe(1);
});

test.each([
  ['never answers', () => undefined],
  ['stops in the middle of the body', (_, response) => response.write('{"kind":')],
])('a call ends at its deadline when the server %s', async (_, answer) => {
  const { client } = await loopbackApi(answer, 100);
  await expect(client.get(pods, ref)).rejects.toThrow(/did not answer GET .*pods\/a in 100 ms/);
});

test('a refusal carries the code, reason and message of its Status', async () => {
  const status = { kind: 'Status', reason: 'Forbidden', message: 'pods "a" is forbidden' };
  const { client } = await loopbackApi((_, response) => send(response, status, 403));
  const expected = { code: 403, reason: status.reason, message: status.message };
  await expect(client.get(pods, ref)).rejects.toMatchObject(expected);
});

test("a proxy's error page is a refusal too, on one line", async () => {
  const { client } = await loopbackApi((_, response) =>
    response.writeHead(502).end('Bad\nGateway'),
  );
  await expect(client.get(pods, ref)).rejects.toThrow('HTTP 502 Bad\\u{a}Gateway');
});

test('what does not exist is undefined to get, and done to delete', async () => {
  const api = await loopbackApi((_, response) => send(response, { message: 'no' }, 404));
  expect(await api.client.get(pods, ref)).toBeUndefined();
  await api.client.delete(pods, ref, { uid: 'u' });
  expect(api.requests[1].body).toEqual({ preconditions: { uid: 'u' } });
});

test('429 is retried, but not for ever', async () => {
  let refusals = 2;
  const api = await loopbackApi((_, response) =>
    refusals-- > 0 ? response.writeHead(429, { 'Retry-After': '0' }).end() : send(response, 'ok'),
  );
  expect(await api.client.get(pods, ref)).toBe('ok');
  refusals = Number.POSITIVE_INFINITY;
  await expect(api.client.get(pods, ref)).rejects.toMatchObject({ code: 429 });
});

test.each([
  ['json', 'application/json-patch+json', {}],
  ['merge', 'application/merge-patch+json', {}],
  ['strategic', 'application/strategic-merge-patch+json', {}],
  ['apply', 'application/apply-patch+yaml', { force: 'true' }],
])(
  'a %s patch has its content type, a field manager and its body untouched',
  async (type, header, query) => {
    const api = await loopbackApi(ok);
    const body = { spec: { fieldFromTheFuture: 1 } };
    await api.client.patch(pods, ref, { type, body });
    expect(api.requests[0]).toMatchObject({
      method: 'PATCH',
      headers: { 'content-type': header },
      body,
    });
    expect(api.requests[0].query).toEqual({ fieldManager: 'disklock', ...query });
  },
);

test('a name stays one segment of the path', async () => {
  const api = await loopbackApi(ok);
  await api.client.get(pods, { namespace: 'ns', name: '../b?c' });
  expect(api.requests[0].path).toBe('/api/v1/namespaces/ns/pods/..%2Fb%3Fc');
});

test('a rotated token is used', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'disklock-token-'));
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => {
    vi.useRealTimers();
    rmSync(folder, { recursive: true });
  });
  const tokenFile = join(folder, 'token');
  const api = await loopbackApi(ok);
  api.config.users[0] = {
    name: 'tester',
    authProvider: { name: 'tokenFile', config: { tokenFile } },
  };
  for (const token of ['old', 'new']) {
    writeFileSync(tokenFile, token);
    await api.client.get(pods, ref);
    vi.setSystemTime(Date.now() + 61_000);
  }
  expect(api.requests.map((it) => it.headers.authorization)).toEqual(['Bearer old', 'Bearer new']);
});
