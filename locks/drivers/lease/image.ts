import { LockError } from '../../lock-error.ts';
import { blankLockspace, type SpaceFormat } from './format/delta.ts';
import { NAME_BYTES } from './format/fields.ts';
import { blankResource } from './format/resource.ts';
import { areasAfter, type Space } from './layout.ts';
import { describeSpot, type Spot } from './region.ts';

/* Formatting a file or device that exists. An administrator does it, one command at a time. */

function refusal(problem: string, remedy: string): LockError {
  return new LockError('LockspaceUnusable', { problem, remedy });
}

async function stateOf({ file, offset }: Spot, bytes: number): Promise<'short' | 'blank' | 'used'> {
  const content = await file.read(offset, bytes);
  if (Buffer.alloc(content.length).compare(content) !== 0) return 'used';
  return content.length < bytes ? 'short' : 'blank';
}

/** The first sector goes last, so that nobody uses half an area. */
async function writeArea({ file, offset }: Spot, area: Buffer, sectorBytes: number): Promise<void> {
  await file.write(offset + sectorBytes, area.subarray(sectorBytes));
  await file.write(offset, area.subarray(0, sectorBytes));
}

export async function writeLockspace(
  spot: Spot,
  format: SpaceFormat,
  ioTimeoutSeconds: number,
): Promise<void> {
  const { areaBytes, sectorBytes } = format.geometry;
  const state = await stateOf(spot, areaBytes);
  const subject = `Cannot make a lockspace in ${describeSpot(spot)}`;
  if (state === 'used') {
    throw refusal(
      `${subject}: there is data in it.`,
      `If none of it matters, zero the first ${areaBytes} bytes.`,
    );
  }
  if (state === 'short') {
    throw refusal(
      `${subject}: it is too small.`,
      `It needs ${areaBytes} bytes, and as many for each lease.`,
    );
  }
  await writeArea(spot, blankLockspace(format, ioTimeoutSeconds), sectorBytes);
}

/** In the first area that is all zeros. */
export async function writeResource(space: Space, resourceName: string): Promise<void> {
  const { areaBytes, sectorBytes } = space.format.geometry;
  for await (const { spot, first } of areasAfter(space)) {
    if (first.some(Boolean) || (await stateOf(spot, areaBytes)) !== 'blank') continue;
    return writeArea(spot, blankResource({ ...space.format, resourceName }), sectorBytes);
  }
  const problem = `${describeSpot(space.space.spot)} has no room for another lease.`;
  throw refusal(problem, `Add ${areaBytes} bytes of zeros at its end.`);
}

export const fitsAsName = (key: string): boolean => Buffer.byteLength(key) <= NAME_BYTES;
