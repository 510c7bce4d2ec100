import { SECTOR_BYTES } from '../../../locks/disk.ts';
import { decodeHostSector } from '../../../locks/drivers/lease/format/host-sector.ts';
import { decodeLeader, kindOf } from '../../../locks/drivers/lease/format/leader.ts';

export function firstLine(content: Uint8Array): string {
  return Buffer.from(content.subarray(0, SECTOR_BYTES)).toString().split('\n', 1).join();
}

/** What is written, for a trace. */
export function describeContent(content: Uint8Array): string {
  const line = firstLine(content);
  if (!/\p{Cc}/u.test(line)) return line;
  try {
    const kind = kindOf(content);
    if (!kind) {
      const { block, claim } = decodeHostSector(content, 0);
      const ballot = `version ${block.version}, ballot ${block.ballot} for host ${block.proposal.hostId}`;
      return `${ballot}: ${claim?.state}, bid ${claim?.bid}, token ${claim?.token}`;
    }
    const { version, ownerId, timestamp } = decodeLeader(kind, content);
    const state = `host ${ownerId} ${timestamp === 0 ? 'has left' : 'is in'}`;
    return kind === 'resource' ? `leader of version ${version}: ${state}` : `delta lease: ${state}`;
  } catch {
    return 'part of a record';
  }
}
