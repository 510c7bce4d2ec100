/** Names a block device as virtlockd does, from sysfs. Nothing here sends a command to a device. */
import { existsSync, lstatSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, posix } from 'node:path';
import { describeLocation, type Location } from '../keeper/protocol.ts';
import { LockError } from '../lock-error.ts';
import { DEVICE_KEY } from '../lock-key.ts';
import { mountHolding, parseMountTable } from '../storage/mount-table.ts';
import { hasCode } from '../system-error.ts';

export type KeyFrom = 'WWID' | 'LVMUUID';

/** scsi_id puts the type of the designator in front, where the kernel spells it out. */
const DESIGNATORS: Readonly<Record<string, string>> = { t10: '1', eui: '2', naa: '3' };

function readOrNone(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim() || undefined;
  } catch (error) {
    // A SCSI device without an identifier answers ENXIO.
    if (hasCode(error, 'ENOENT', 'ENXIO', 'EINVAL')) return undefined;
    throw error;
  }
}

/** As `scsi_id --whitelisted --replace-whitespace` prints it. A partition has its disk's. */
function wwidOf(device: string): string | undefined {
  const disk = existsSync(`${device}/partition`) ? dirname(realpathSync(device)) : device;
  const multipath = /^(?:part\d+-)?mpath-(.+)$/.exec(readOrNone(`${disk}/dm/uuid`) ?? '')?.[1];
  // An NVMe namespace has its own, which multipath also takes as it is.
  const asIs = multipath ?? readOrNone(`${disk}/wwid`);
  if (asIs !== undefined) return asIs;
  const [, type = '', id] = /^(\w+)\.(.+)$/s.exec(readOrNone(`${disk}/device/wwid`) ?? '') ?? [];
  const digit = DESIGNATORS[type];
  if (digit === undefined || id === undefined) return undefined;
  const unpadded = id.replace(/(\\0|\s)+$/, '');
  return digit + unpadded.replace(/\s+/g, '_').replace(/[^\w#+.:=@-]/g, '_');
}

/** As `lvs --options uuid` prints it. The device mapper has the group's, then the volume's. */
function lvmUuidOf(device: string): string | undefined {
  const uuid = readOrNone(`${device}/dm/uuid`) ?? '';
  return /^LVM-.{32}(.{6})(.{4})(.{4})(.{4})(.{4})(.{4})(.{6})/.exec(uuid)?.slice(1).join('-');
}

/** `device` is the device's directory in sysfs. Undefined if it has no such name. */
export function keyInSysfs(device: string, keyFrom: KeyFrom): string | undefined {
  const key = keyFrom === 'WWID' ? wwidOf(device) : lvmUuidOf(device);
  return key !== undefined && DEVICE_KEY.test(key) ? key : undefined;
}

/** The `major:minor` of a block device, or else of the file system that the location is on. */
function numberOf({ pid, directory, path }: Location): string | undefined {
  const whole = posix.join(directory, path ?? '');
  // Only an entry is looked at, so a directory on a hung mount costs nothing.
  const entry = path === undefined ? undefined : lstatSync(`/proc/${pid}/root${whole}`);
  if (entry?.isBlockDevice()) {
    const { rdev } = entry;
    return `${(rdev >>> 8) & 0xfff}:${(rdev & 0xff) | ((rdev >>> 12) & 0xfff00)}`;
  }
  const table = parseMountTable(readFileSync(`/proc/${pid}/mountinfo`, 'utf8'));
  return mountHolding(table, whole)?.device;
}

/** The key of a block device, or of the one beneath a file system. It is never guessed. */
export function deviceKey(location: Location, keyFrom: KeyFrom): string {
  const number = numberOf(location);
  const key = number === undefined ? undefined : keyInSysfs(`/sys/dev/block/${number}`, keyFrom);
  if (key !== undefined) return key;
  const kind = keyFrom === 'WWID' ? 'a SCSI, NVMe or multipath disk' : 'an LVM logical volume';
  throw new LockError('DeviceUnnamed', {
    problem: `Cannot name the lock of ${describeLocation(location)} by ${keyFrom}: its device (${number ?? 'none'}) has none.`,
    remedy: `Use ${kind}, or give the lock a key of your own.`,
  });
}
