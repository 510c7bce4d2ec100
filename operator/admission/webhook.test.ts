import { once } from 'node:events';
import { createServer } from 'node:http';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { REVIEW_BYTES_MAX, webhook } from './webhook.ts';

async function post(decide, body) {
  const server = createServer(webhook({ pod: decide }, pino({ enabled: false })));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return fetch(`http://127.0.0.1:${server.address().port}/pods?timeout=10s`, {
    method: 'POST',
    body,
  });
}

const allow = async () => ({ kind: 'admit', patch: [], warnings: [] });
const review = (object) => JSON.stringify({ request: { uid: 'u', namespace: 'ns', object } });
const POD = { metadata: {}, spec: { containers: [] } };

test.each([
  ['admits a pod that passes', allow, POD, true],
  ['refuses when the check itself fails', () => Promise.reject(new Error('no API')), POD, false],
  ['refuses what is not a pod', allow, 7, false],
])('%s', async (_, decide, object, allowed) => {
  const answer = await (await post(decide, review(object))).json();
  expect(answer).toMatchObject({ kind: 'AdmissionReview', response: { uid: 'u', allowed } });
});

test.each([
  [400, '{"request'],
  [413, ' '.repeat(REVIEW_BYTES_MAX + 1)],
])('answers %i to a request that it cannot take', async (status, body) => {
  expect((await post(allow, body)).status).toBe(status);
});
