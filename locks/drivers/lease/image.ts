import { LockError } from '../../lock-error.ts';
import type { ResourcePlace } from '../lockspace.ts';
import { blankLockspace, type SpaceFormat } from './format/delta.ts';
import { NAME_BYTES } from './format/fields.ts';
import type { AreaKind } from './format/leader.ts';
import { blankResource } from './format/resource.ts';
import { areasAfter, Missing, type Space } from './layout.ts';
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

/** A lease is mostly zeros, so only whole areas can be told not to lie within another. */
async function checkRoom(spot: Spot, areaBytes: number, kind: AreaKind): Promise<void> {
  const subject = `Cannot make a ${kind} in ${describeSpot(spot)}`;
  if (spot.offset % areaBytes !== 0) {
    throw refusal(`${subject}: it is not aligned.`, `Use a multiple of ${areaBytes} bytes.`);
  }
  const state = await stateOf(spot, areaBytes);
  if (state === 'used') {
    throw refusal(
      `${subject}: there is data in it.`,
      `If none of it matters, zero ${areaBytes} bytes from byte ${spot.offset}.`,
    );
  }
  if (state === 'short') {
    throw refusal(
      `${subject}: it is too small.`,
      `The lockspace and each lease need ${areaBytes} bytes.`,
    );
  }
}

export async function writeLockspace(
  spot: Spot,
  format: SpaceFormat,
  ioTimeoutSeconds: number,
): Promise<void> {
  const { areaBytes, sectorBytes } = format.geometry;
  await checkRoom(spot, areaBytes, 'lockspace');
  await writeArea(spot, blankLockspace(format, ioTimeoutSeconds), sectorBytes);
}

async function firstBlankArea(space: Space): Promise<Spot> {
  const { areaBytes } = space.format.geometry;
  for await (const { spot, first } of areasAfter(space)) {
    if (!first.some(Boolean) && (await stateOf(spot, areaBytes)) === 'blank') return spot;
  }
  const problem = `${describeSpot(space.space.spot)} has no room for another lease.`;
  throw refusal(problem, `Add ${areaBytes} bytes of zeros at its end.`);
}

/** At `place`, or else in the first area that is all zeros. */
export async function writeResource(
  space: Space,
  resourceName: string,
  place?: ResourcePlace,
): Promise<void> {
  const { areaBytes, sectorBytes } = space.format.geometry;
  const area = blankResource({ ...space.format, resourceName });
  if (!place) return writeArea(await firstBlankArea(space), area, sectorBytes);
  const { volume, name: own } = space.space.spot;
  const { file: name = own, offset } = place;
  const file = await volume.open(name, 'write', true);
  if (!file) throw new Missing(volume.describe(name));
  try {
    await checkRoom({ volume, name, file, offset }, areaBytes, 'resource');
    await writeArea({ volume, name, file, offset }, area, sectorBytes);
  } finally {
    await file.close();
  }
}

export const fitsAsName = (key: string): boolean => Buffer.byteLength(key) <= NAME_BYTES;
