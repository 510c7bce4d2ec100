import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { explainSilence } from './silence.ts';
import { waitAtGate } from './wait.ts';

function setUp(options = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'gate-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const socketPath = join(folder, 'sock');
  const printed = [];
  const outcome = waitAtGate({
    socketPath,
    timeoutMs: undefined,
    firstTryMs: 50_000,
    silenceMs: 50_000,
    explainSilence: (code) => `silence ${code}`,
    print: (line) => printed.push(line),
    ...options,
  });
  /** Listens, and resolves once the gate has called. */
  const sidecar = async () => {
    const server = createServer().listen(socketPath);
    const stop = () => server.close().closeAllConnections();
    onTestFinished(stop);
    const [, response] = await once(server, 'request');
    const say = (state, message) => response.write(`${JSON.stringify({ state, message })}\n`);
    return { say, response, stop };
  };
  return { outcome, printed, sidecar };
}

test('the gate waits through a restart of the sidecar, and says each thing once', async () => {
  const { outcome, printed, sidecar } = setUp();
  const first = await sidecar();
  first.say('waiting', 'held by a');
  await expect.poll(() => printed).toEqual(['held by a']);
  first.stop();
  const second = await sidecar();
  second.say('waiting', 'held by a');
  second.say('waiting', 'held by b');
  second.say('held', 'ours');
  expect(await outcome).toEqual({ kind: 'held', message: 'ours' });
  expect(printed).toEqual(['held by a', 'held by b']);
});

test('nothing but the word "held" opens the gate', async () => {
  const { outcome, sidecar } = setUp();
  const first = await sidecar();
  first.response.end(
    'held\nnull\n{"state":"HELD","message":""}\n{"state":"held"}\n{"state":"held","mess',
  );
  await once(first.response, 'close');
  first.stop();
  (await sidecar()).say('refused', 'fenced');
  expect(await outcome).toEqual({ kind: 'refused', message: 'fenced' });
});

test.each([
  ['held', 'held'],
  ['waiting', 'timedOut'],
])('a timeout of 0 sees the first try through: %s', async (state, kind) => {
  const { outcome, printed, sidecar } = setUp({ timeoutMs: 0 });
  const { say } = await sidecar();
  say('pending', 'trying');
  await expect.poll(() => printed).toEqual(['trying']);
  say(state, 'the result');
  expect(await outcome).toEqual({ kind, message: 'the result' });
});

test('a timeout ends a wait with the last thing that was in the way', async () => {
  const { outcome, sidecar } = setUp({ timeoutMs: 300 });
  (await sidecar()).say('waiting', 'held by a');
  expect(await outcome).toEqual({ kind: 'timedOut', message: 'held by a' });
});

test('a timeout also ends a wait that no sidecar answers', async () => {
  const { outcome } = setUp({ timeoutMs: 0, firstTryMs: 300 });
  expect(await outcome).toEqual({ kind: 'timedOut', message: 'silence ENOENT' });
});

test('the gate says so when there is no sidecar, and goes on when one comes', async () => {
  const { outcome, printed, sidecar } = setUp({ silenceMs: 200 });
  await expect.poll(() => printed).toEqual(['silence ENOENT']);
  (await sidecar()).say('held', '');
  expect((await outcome).kind).toBe('held');
});

test.each([
  ['ENOENT', 'Linux version 6.12', /No sidecar.*kubeletDir/],
  ['ECONNREFUSED', 'Linux version 6.12', /does not answer.*sandboxed/],
  ['EACCES', 'Linux version 6.12', /SELinux/],
  ['ECONNREFUSED', 'Linux version 4.4.0 #1 SMP Sun Jan 10 15:06:54 PST 2016', /in gVisor/],
  ['ENOENT', '80 50 0:30 /x/rootfs / rw - virtiofs kataShared rw', /in Kata/],
])('silence with %s on "%s" is explained', (code, kernel, explanation) => {
  expect(explainSilence(code, kernel)).toMatch(explanation);
});

test('the gate loads no library, as every locked pod waits for it to start', async () => {
  const { metafile } = await build({
    entryPoints: [join(import.meta.dirname, 'main.ts')],
    bundle: true,
    platform: 'node',
    format: 'esm',
    write: false,
    metafile: true,
  });
  expect(Object.keys(metafile.inputs).filter((it) => it.includes('node_modules'))).toEqual([]);
});
