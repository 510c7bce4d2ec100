import * as fs from 'node:fs';
import { get } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { PodSocket } from './pod-socket.ts';

function setUp(prepare = (_volume, _outside) => {}) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'pod-socket-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const [volume, outside] = [join(folder, 'v'.repeat(120)), join(folder, 'outside')];
  for (const it of [volume, outside]) fs.mkdirSync(it);
  fs.writeFileSync(join(outside, 'token'), 'precious');
  fs.symlinkSync(volume, join(folder, 'short'));
  prepare(volume, outside);
  const status = () => ({ phase: 'held', reason: '', message: '', locks: [{ name: 'data' }] });
  const socket = new PodSocket(fs.openSync(volume, 'r'), {
    api: { status },
    onGate() {},
    onError() {},
  });
  const ask = () =>
    new Promise((resolve, reject) => {
      const socketPath = join(folder, 'short/sock');
      get({ socketPath, path: '/v1/locks' }, (it) => resolve(json(it))).on('error', reject);
    });
  return { socket, volume, outside, ask };
}

test('any user can reach the socket and the tokens, however long their path', async () => {
  const umask = process.umask(0o077);
  onTestFinished(() => void process.umask(umask));
  const { socket, volume, ask } = setUp();
  socket.writeToken('data', 7);
  socket.writeToken('data', 8);
  expect(await ask()).toMatchObject({ held: true, locks: [{ name: 'data' }] });
  expect(fs.readFileSync(join(volume, 'data/token'), 'utf8')).toBe('8\n');
  const modes = ['sock', 'data', 'data/token'].map(
    (it) => fs.statSync(join(volume, it)).mode & 0o777,
  );
  expect(modes).toEqual([0o777, 0o755, 0o644]);
  socket.close();
  expect(fs.readdirSync(volume, { recursive: true })).toEqual(['data', 'data/token']);
  await expect(ask()).rejects.toThrow();
});

test("symlinks of the pod's are replaced, not followed", async () => {
  const { socket, volume, outside, ask } = setUp((volume, outside) => {
    fs.symlinkSync(join(outside, 'token'), join(volume, 'sock'));
    fs.symlinkSync(outside, join(volume, 'a'));
    fs.mkdirSync(join(volume, 'b'));
    fs.symlinkSync(join(outside, 'token'), join(volume, 'b/token'));
  });
  for (const lock of ['a', 'b']) {
    socket.writeToken(lock, 1);
    expect(fs.readFileSync(join(volume, lock, 'token'), 'utf8')).toBe('1\n');
  }
  expect(await ask()).toMatchObject({ held: true });
  socket.close();
  expect(fs.readdirSync(outside)).toEqual(['token']);
  expect(fs.readFileSync(join(outside, 'token'), 'utf8')).toBe('precious');
});

test('a token that cannot be written is an error, and leaves no draft', () => {
  const { socket, volume } = setUp((it) => fs.mkdirSync(join(it, 'a/token'), { recursive: true }));
  expect(() => socket.writeToken('a', 1)).toThrow(/EISDIR/);
  expect(fs.readdirSync(join(volume, 'a'))).toEqual(['token']);
  socket.close();
});
