import { pino } from 'pino';
import { expect, test } from 'vitest';
import * as z from 'zod';
import { loopbackApi, runInTest, send } from '../test/support/loopback-api.ts';
import { Informer } from './informer.ts';
import { podsAs } from './resources.ts';

const pods = podsAs(z.object({ metadata: z.looseObject({ uid: z.string() }), colour: z.string() }));
const pod = (name, more = {}) => ({
  metadata: { namespace: 'ns', name, uid: more.uid ?? name, resourceVersion: more.version ?? '2' },
  colour: more.colour ?? 'red',
});
const page = (items, more = {}) => ({ metadata: { resourceVersion: '1', ...more }, items });
const line = (type, object) => `${JSON.stringify({ type, object })}\n`;

/** Lists are answered by `list`. Watches stay open, for the test to write to. */
async function start(list, options = {}) {
  const watches = [];
  let lists = 0;
  const api = await loopbackApi((request, response) => {
    if (request.query.watch) watches.push({ response, query: request.query });
    else list(response, lists++, request.query);
  });
  const backoff = { firstMs: 1, maxMs: 20 };
  const informer = new Informer(api.client, pods, pino({ enabled: false }), {
    backoff,
    ...options,
  });
  const changes = [];
  informer.subscribe((_, before, after) =>
    changes.push([before?.metadata.uid, after?.metadata.uid]),
  );
  const stop = runInTest((signal) => informer.run(signal));
  const watch = async (index) => {
    await expect.poll(() => watches.length).toBeGreaterThan(index);
    return watches[index];
  };
  return { informer, changes, stop, watch, watches, lists: () => lists };
}

const growing = (response, count) => send(response, page(count === 0 ? [] : [pod('missed')]));

test.each([
  ['a 500', (response) => send(response, { message: 'oops' }, 500)],
  ['a 410', (response) => send(response, { message: 'too old' }, 410)],
  ['a 410 in the stream', (response) => response.write(line('ERROR', { code: 410 }))],
  ['another error in the stream', (response) => response.write(line('ERROR', { code: 500 }))],
  ['a line that is not JSON', (response) => response.write('{"type":\n')],
])('lists again after %s', async (_, fault) => {
  const { informer, watch } = await start(growing);
  fault((await watch(0)).response);
  await expect.poll(() => informer.keys()).toEqual(['ns/missed']);
});

test.each([
  ['is cut', (response) => response.destroy()],
  ['ends in the middle of a line', (response) => response.end('{"type":"ADD')],
])('resumes from the last bookmark when a watch %s', async (_, fault) => {
  const { informer, watch, lists } = await start(growing);
  const { response, query } = await watch(0);
  expect(query.allowWatchBookmarks).toBe('true');
  response.write(
    line('ADDED', pod('a')) + line('BOOKMARK', { metadata: { resourceVersion: '9' } }),
  );
  await expect.poll(() => informer.keys()).toEqual(['ns/a']);
  fault(response);
  expect((await watch(1)).query.resourceVersion).toBe('9');
  expect(lists()).toBe(1);
});

test('a silent watch is reopened, and the silence is known', async () => {
  const { informer, watch } = await start(growing, { silenceMaxMs: 200 });
  await watch(2);
  expect(informer.silentForMs).toBeGreaterThan(200);
});

test('is synced only after every page, however often the list fails first', async () => {
  const { informer } = await start((response, count, query) => {
    if (count < 2) send(response, { message: 'starting' }, 503);
    else if (query.continue === 'next') send(response, page([pod('b')]));
    else send(response, page([pod('a')], { continue: 'next' }));
  });
  expect(informer.silentForMs).toBe(Number.POSITIVE_INFINITY);
  await informer.synced;
  expect(informer.keys()).toEqual(['ns/a', 'ns/b']);
});

test('an object replaced during a gap is a removal and an addition', async () => {
  const { changes, watch } = await start((response, count) =>
    send(
      response,
      page(count === 0 ? [pod('a', { uid: 'old' }), pod('b')] : [pod('a', { uid: 'new' })]),
    ),
  );
  send((await watch(0)).response, {}, 410);
  await watch(1);
  expect(changes.slice(2)).toEqual([
    ['b', undefined],
    ['old', undefined],
    [undefined, 'new'],
  ]);
});

test('a time is the same text from a list and from a watch, however the bytes are split', async () => {
  const dated = (name) => {
    const object = pod(name, { colour: 'grün' });
    return {
      ...object,
      metadata: { ...object.metadata, creationTimestamp: '2026-01-01T00:00:00Z' },
    };
  };
  const { informer, watch } = await start((response) => send(response, page([dated('a')])));
  const { response } = await watch(0);
  for (const byte of Buffer.from(line('ADDED', dated('b')))) response.write(Buffer.of(byte));
  await expect.poll(() => informer.values()).toEqual([dated('a'), dated('b')]);
});

test('neither a listener that throws nor an unreadable object stops the rest', async () => {
  const { informer, watch } = await start(growing);
  informer.subscribe(() => {
    throw new Error('a bug');
  });
  const events = [pod('a'), pod('odd', { colour: 7 }), pod('b')].map((it) => line('ADDED', it));
  (await watch(0)).response.write(events.join(''));
  await expect.poll(() => informer.keys()).toEqual(['ns/a', 'ns/b']);
});

test('an index follows changes and removals', async () => {
  const { informer, watch } = await start((response) => send(response, page([pod('a'), pod('b')])));
  await informer.synced;
  const coloured = informer.index((it) => [it.colour]);
  expect(coloured('red')).toEqual(['ns/a', 'ns/b']);
  const { response } = await watch(0);
  response.write(line('MODIFIED', pod('a', { colour: 'blue' })) + line('DELETED', pod('b')));
  await expect.poll(() => [coloured('red'), coloured('blue')]).toEqual([[], ['ns/a']]);
});

test('stopping during a list opens no watch, and does not reject', async () => {
  const { stop, watches, lists } = await start(() => undefined);
  await expect.poll(lists).toBe(1);
  await stop();
  expect(watches).toEqual([]);
});
