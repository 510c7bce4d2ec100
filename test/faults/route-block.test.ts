// The guests' kernel cannot destroy sockets, so this shows that half of the cut-off on plain TCP.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { dropUndelivered, isRedirected } from '../../locks/cutoff/connections.ts';
import { RouteBlock, routeTo } from '../../locks/cutoff/route-block.ts';
import { netlinkOf } from '../../locks/linux/socket-netlink.ts';
import { whyNoSandbox } from './lab/lab.ts';
import { startMachine } from './lab/machine.ts';
import { openSandbox, SERVER_ADDRESS } from './lab/sandbox.ts';

const obstacle = whyNoSandbox();
let sandbox, server, client, netlink;

beforeEach(({ skip }) => skip(obstacle !== undefined, obstacle));
beforeAll(async () => {
  if (obstacle) return;
  sandbox = await openSandbox();
  const kind = 'namespaces';
  server = await startMachine(sandbox, { name: 'server', address: SERVER_ADDRESS, kind });
  client = await startMachine(sandbox, { name: 'a', address: '10.77.0.11', kind });
  netlink = netlinkOf(
    Number.parseInt(readFileSync(`${sandbox.cgroup}/a/cgroup.procs`, 'utf8'), 10),
  );
});
afterAll(() => sandbox?.close());

async function connectTo(port) {
  const pipe = `/run/pipe-${port}`;
  const listener = server.start(`socat -u TCP-LISTEN:${port} -`);
  await client.run(`mkfifo ${pipe}`);
  client.start(
    `socat -u OPEN:${pipe},rdwr TCP:${SERVER_ADDRESS}:${port},sourceport=${port},retry=50,interval=0.1`,
  );
  const send = (text) => client.run(`echo ${text} >${pipe}`);
  await send('hello');
  await expect.poll(listener.output).toBe('hello');
  return { send, received: listener.output, peer: { address: SERVER_ADDRESS, port } };
}

const queuedBytes = async (port) =>
  Number((await client.run(`ss -Htn dport = :${port}`)).split(/\s+/)[2]);

test('a block holds back an open connection, and only that port', async () => {
  const [blocked, other] = [await connectTo(2001), await connectTo(2002)];
  const block = new RouteBlock(netlink, blocked.peer, 4001);
  block.place();
  await blocked.send('late');
  await other.send('fine');
  await expect.poll(other.received).toBe('hello\nfine');
  await expect.poll(() => queuedBytes(2001)).toBe(5);
  expect(blocked.received()).toBe('hello');

  // The control: what is not dropped arrives once the block is lifted.
  block.lift();
  await expect.poll(blocked.received).toBe('hello\nlate');
});

test('a socket with undelivered data is destroyed, and an idle one is spared', async () => {
  const { send, received, peer } = await connectTo(2003);
  const block = new RouteBlock(netlink, peer, 4003);
  block.place();
  expect(dropUndelivered(netlink, peer)).toBe(0);
  await send('late');
  await expect.poll(() => queuedBytes(2003)).toBe(5);
  expect(dropUndelivered(netlink, peer)).toBe(0);
  block.lift();
  expect(await client.run('ss -Htan dport = :2003')).toBe('');
  expect(received()).toBe('hello');
});

test('blocks on one server are lifted one by one, also by a later process', () => {
  const peer = { address: SERVER_ADDRESS, port: 2004 };
  const [one, other] = [4004, 4005].map((tag) => new RouteBlock(netlink, peer, tag));
  for (const block of [one, one, other]) block.place();
  other.checkPermission();
  new RouteBlock(netlink, peer, 4004).lift();
  expect([one.isPlaced(), other.isPlaced(), routeTo(netlink, peer)]).toEqual([false, true, 'none']);
  other.lift();
  expect(routeTo(netlink, peer)).toBe('remote');
});

test('a server that a block would miss is recognised', async () => {
  const { peer } = await connectTo(2005);
  expect(isRedirected(netlink, peer, [2005])).toBe(false);
  expect(isRedirected(netlink, { address: '10.77.0.99', port: 2005 }, [2005])).toBe(true);
  const local = { address: client.address, port: 2005 };
  expect(routeTo(netlink, local)).toBe('local');
  expect(() => new RouteBlock(netlink, local, 4006).place()).toThrow(/still leads to/);
});
