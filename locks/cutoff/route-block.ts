/**
 * Keeps a node from sending to one TCP port, with a policy-routing rule. Unlike a firewall rule it
 * needs no optional kernel part, and a firewall reload leaves it alone. It outlives our processes.
 */
import { attribute, attributesOf, type Netlink, uint32 } from '../linux/socket-netlink.ts';
import { hasCode } from '../system-error.ts';
import { addressBytes, type Server } from './nfs-tables.ts';

const AF_INET = 2;
const IPPROTO_TCP = 6;
const RTM = { getRoute: 26, newRule: 32, deleteRule: 33, getRule: 34 };
const FRA = { destination: 1, priority: 6, table: 15, protocol: 21, ipProtocol: 22, ports: 24 };
const RTA = { destination: 1, ipProtocol: 27, port: 29 };
const HEADER_BYTES = 12;
const RTN_LOCAL = 2;
/** The NFS client retries after this one. After a blackhole it fails the calls of every mount. */
const FR_ACT_UNREACHABLE = 7;
/** systemd-networkd removes other foreign rules whenever a link comes back. */
const RTPROT_KERNEL = 2;

/** Rules and routes begin alike: family, prefix length and, at byte 7, what to do. */
function header(prefixBits: number, action: number): Buffer {
  return Buffer.of(AF_INET, prefixBits, 0, 0, 0, 0, 0, action, 0, 0, 0, 0);
}

export function routeTo(netlink: Netlink, server: Server): 'local' | 'remote' | 'none' {
  const body = Buffer.concat([
    header(32, 0),
    attribute(RTA.destination, addressBytes(server)),
    attribute(RTA.ipProtocol, Buffer.of(IPPROTO_TCP)),
    attribute(RTA.port, Buffer.of(server.port >> 8, server.port & 0xff)),
  ]);
  try {
    const request = { name: 'RTM_GETROUTE', type: RTM.getRoute, body };
    const [route] = netlink({ ...request, protocol: 'route', kind: 'ask' });
    return route?.[7] === RTN_LOCAL ? 'local' : 'remote';
  } catch (error) {
    if (hasCode(error, 'ENETUNREACH', 'EHOSTUNREACH')) return 'none';
    throw error;
  }
}

export class RouteBlock {
  readonly #netlink: Netlink;
  readonly #server: Server;
  readonly #tag: number;

  /** `tag` tells this rule from others for that server. It goes in the unused table number. */
  constructor(netlink: Netlink, server: Server, tag: number) {
    this.#netlink = netlink;
    this.#server = server;
    this.#tag = tag;
  }

  /** Throws unless the kernel then has no way to the server. Repeating it is harmless. */
  place(): void {
    this.#change('newRule', this.#tag, 'EEXIST');
    if (routeTo(this.#netlink, this.#server) === 'none') return;
    throw new Error(`An earlier routing rule still leads to ${this.#server.address}.`);
  }

  lift(): void {
    this.#change('deleteRule', this.#tag, 'ENOENT');
  }

  isPlaced(): boolean {
    const request = { name: 'RTM_GETRULE', type: RTM.getRule, body: header(0, 0) };
    return this.#netlink({ ...request, protocol: 'route', kind: 'dump' }).some(
      (rule) =>
        rule[7] === FR_ACT_UNREACHABLE &&
        attributesOf(rule.subarray(HEADER_BYTES)).get(FRA.table)?.readUInt32LE() === this.#tag,
    );
  }

  /** Throws if `place` would be refused. It asks to delete a rule that is never made. */
  checkPermission(): void {
    this.#change('deleteRule', 1, 'ENOENT');
  }

  #change(operation: 'newRule' | 'deleteRule', tag: number, alreadySo: string): void {
    const { port } = this.#server;
    const body = Buffer.concat([
      header(32, FR_ACT_UNREACHABLE),
      attribute(FRA.destination, addressBytes(this.#server)),
      attribute(FRA.ipProtocol, Buffer.of(IPPROTO_TCP)),
      attribute(FRA.ports, Buffer.from(Uint16Array.of(port, port).buffer)),
      attribute(FRA.priority, uint32(0)),
      attribute(FRA.table, uint32(tag)),
      attribute(FRA.protocol, Buffer.of(RTPROT_KERNEL)),
    ]);
    const kind = operation === 'newRule' ? 'create' : 'ask';
    try {
      this.#netlink({ name: 'routing rule', protocol: 'route', type: RTM[operation], kind, body });
    } catch (error) {
      if (!hasCode(error, alreadySo)) throw error;
    }
  }
}
