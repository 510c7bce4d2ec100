import { once } from 'node:events';
import { connect, createServer } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { isGood, issue, nextBundle } from './certificate.ts';

const NAME = 'disklock-operator.ns.svc';
const now = new Date();
const later = (minutes) => new Date(now.getTime() + minutes * 60_000);
const [old, fresh] = await Promise.all([issue(NAME, now), issue(NAME, now)]);

async function handshake(pair, ca) {
  const server = createServer(pair, (socket) => socket.end());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  const socket = connect({ host: '127.0.0.1', port: server.address().port, servername: NAME, ca });
  await once(socket, 'secureConnect');
  socket.destroy();
}

test('during a rotation both certificates are trusted, and afterwards only the new one', async () => {
  const during = nextBundle(old.cert, fresh.cert, later(1));
  expect(nextBundle(during, fresh.cert, later(2))).toBe(during);
  await handshake(old, during);
  await handshake(fresh, during);
  const after = nextBundle(during, fresh.cert, later(11));
  await handshake(fresh, after);
  await expect(handshake(old, after)).rejects.toThrow(/self-signed/);
});

test.each([
  ['a new pair', fresh, NAME, now, true],
  ['one of 8 months less a week', fresh, NAME, later(236 * 1440), true],
  ['one with under a third of its year left', fresh, NAME, later(244 * 1440), false],
  ['one from the future', fresh, NAME, later(-120), false],
  ['one for another namespace', fresh, 'disklock-operator.other.svc', now, false],
  ["one with another's key", { cert: fresh.cert, key: old.key }, NAME, now, false],
  ['an empty Secret', { cert: '', key: '' }, NAME, now, false],
])('is %s kept?', (_, pair, name, at, kept) => {
  expect(isGood(pair, name, at)).toBe(kept);
});
