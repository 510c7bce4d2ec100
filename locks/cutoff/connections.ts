/** A node's TCP sockets, those of the kernel's NFS client included, through sock_diag. */
import type { Netlink } from '../linux/socket-netlink.ts';
import { hasCode } from '../system-error.ts';
import type { Server } from './nfs-tables.ts';

const AF_INET = 2;
const IPPROTO_TCP = 6;
const SOCK_DIAG_BY_FAMILY = 20;
const SOCK_DESTROY = 21;
const ID_BYTES = 48;
/** All but SYN_SENT, SYN_RECV, TIME_WAIT and LISTEN: a closing socket still delivers its data. */
const STATES_WITH_DATA = 0xfff & ~((1 << 2) | (1 << 3) | (1 << 6) | (1 << 10));

type Connection = Readonly<{ id: Buffer; peer: Server; unacknowledgedBytes: number }>;

function requestFor(id: Buffer): Buffer {
  const head = Buffer.of(AF_INET, IPPROTO_TCP, 0, 0, 0, 0, 0, 0);
  head.writeUInt32LE(STATES_WITH_DATA, 4);
  return Buffer.concat([head, id]);
}

/** The kernel does the filtering, so that a busy node's sockets never reach us. */
function list(netlink: Netlink, ports: { local?: number; peer?: number }): Connection[] {
  const filter = Buffer.alloc(ID_BYTES);
  filter.writeUInt16BE(ports.local ?? 0, 0);
  filter.writeUInt16BE(ports.peer ?? 0, 2);
  const request = { name: 'sock_diag', type: SOCK_DIAG_BY_FAMILY, body: requestFor(filter) };
  return netlink({ ...request, protocol: 'sockets', kind: 'dump' }).map((answer) => {
    const id = answer.subarray(4, 4 + ID_BYTES);
    return {
      id,
      peer: { address: id.subarray(20, 24).join('.'), port: id.readUInt16BE(2) },
      unacknowledgedBytes: answer.readUInt32LE(60),
    };
  });
}

/** Whether the connections from these ports really end somewhere else, as with a service proxy. */
export function isRedirected(
  netlink: Netlink,
  server: Server,
  localPorts: readonly number[],
): boolean {
  const peers = localPorts
    .filter((local) => local !== 0)
    .flatMap((local) => list(netlink, { local }))
    .map(({ peer }) => peer);
  const isServer = (it: Server): boolean =>
    it.address === server.address && it.port === server.port;
  return peers.length > 0 && !peers.some(isServer);
}

/** Destroys the sockets that hold data for the server, where the kernel can. Gives how many remain. */
export function dropUndelivered(netlink: Netlink, server: Server): number {
  const loaded = (): Connection[] =>
    list(netlink, { peer: server.port }).filter(
      (it) => it.peer.address === server.address && it.unacknowledgedBytes > 0,
    );
  for (const { id } of loaded()) {
    try {
      const request = { name: 'SOCK_DESTROY', type: SOCK_DESTROY, body: requestFor(id) };
      netlink({ ...request, protocol: 'sockets', kind: 'ask' });
    } catch (error) {
      // Without CONFIG_INET_DIAG_DESTROY, the socket goes when TCP gives up on it.
      if (!hasCode(error, 'EOPNOTSUPP', 'ENOTSUP', 'ENOENT', 'ESTALE')) throw error;
    }
  }
  return loaded().length;
}
