/** What the kernel's NFS client tells about itself in /proc. */

/** `address` is IPv4, in dotted form. */
export type Server = Readonly<{ address: string; port: number }>;

export const addressBytes = ({ address }: Server): Buffer =>
  Buffer.from(address.split('.').map(Number));

/** Reads `net/nfsfs/volumes`, which lists the superblocks of one network namespace. */
export function serverOf(volumes: string, device: string): Server | 'not-ipv4' | 'not-listed' {
  const row = volumes
    .split('\n')
    .map((line) => line.split(/\s+/))
    .find((fields) => fields[3] === device);
  if (row === undefined) return 'not-listed';
  const [, address = '', port = ''] = row;
  if (!/^[0-9a-f]{8}$/.test(address)) return 'not-ipv4';
  return { address: Buffer.from(address, 'hex').join('.'), port: Number.parseInt(port, 16) };
}

export type Statistics = Readonly<{
  usesPnfs: boolean;
  /** The local port of each connection, as last used. */
  localPorts: readonly number[];
  /** How many calls that could change data have ended, for whatever reason. */
  finishedChanges: number;
}>;

/** Waiters and lease renewals keep making these, and they must not hide that all else is still. */
const HARMLESS =
  /^(NULL|READ.*|GET.*|LOOKUP.*|ACCESS|FSSTAT|STATFS|FSINFO|OPEN.*|LOCK.?|RENEW|SEQUENCE|.*SESSION|EXCHANGE_ID|SETCLIENTID.*)$/;

const escapeOctal = (path: string): string =>
  path.replace(/[ \t\n\\]/g, (it) => `\\${it.charCodeAt(0).toString(8).padStart(3, '0')}`);

/** Reads the topmost NFS mount at `mountPoint` from a `mountstats` file. */
export function statisticsOf(mountstats: string, mountPoint: string): Statistics | undefined {
  const heading = ` mounted on ${escapeOctal(mountPoint)} with fstype nfs`;
  const section = mountstats.split(/^device /m).findLast((it) => it.includes(heading));
  if (section === undefined) return undefined;
  const calls = [...section.matchAll(/^\s*([A-Z_]+): (\d+) /gm)];
  return {
    usesPnfs: /\bpnfs=(?!not configured)/.test(section),
    localPorts: [...section.matchAll(/^\s*xprt:\s+tcp (\d+)/gm)].map(([, port]) => Number(port)),
    finishedChanges: calls
      .filter(([, name = '']) => !HARMLESS.test(name))
      .reduce((sum, [, , count]) => sum + Number(count), 0),
  };
}
