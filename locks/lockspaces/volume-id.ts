import * as z from 'zod';
import { SECTOR_BYTES, type Volume } from '../disk.ts';
import { decodeSector, encodeSector } from '../drivers/sector.ts';
import { LockError } from '../lock-error.ts';

/*
 * A path proves nothing: where a mount is missing it shows an empty directory, and a lockspace made
 * there would grant what the real one has granted already. So each volume gets a random id, and a
 * host uses it only if it finds the id that all hosts were told.
 */

export const VOLUME_ID_FILE = '.disklock-volume';

const contentSchema = z.object({ version: z.literal(1), id: z.string().regex(/^[\w-]{1,64}$/) });

export async function readVolumeId(volume: Volume): Promise<string | undefined> {
  const file = await volume.open(VOLUME_ID_FILE, 'read');
  if (!file) return undefined;
  const sector = await file.read(0, SECTOR_BYTES).finally(() => file.close());
  const { data } = contentSchema.safeParse(decodeSector(sector));
  if (data) return data.id;
  throw new LockError('RecordDamaged', {
    problem: `${volume.describe(VOLUME_ID_FILE)} is damaged, or from a newer disklock.`,
    remedy: 'Restore it or upgrade disklock. It is never overwritten.',
  });
}

/** Of several hosts that race, all get the id of the first. */
export async function giveVolumeId(volume: Volume, id: string): Promise<string | undefined> {
  await volume.create(VOLUME_ID_FILE, encodeSector({ version: 1, id }));
  return readVolumeId(volume);
}

export function notThatVolume(volume: Volume, found: string | undefined): LockError {
  const cause = found === undefined ? 'is missing' : 'has another id';
  return new LockError('WrongVolume', {
    problem: `${volume.describe()} is not the storage that the lockspace was made on: ${VOLUME_ID_FILE} ${cause}.`,
    remedy:
      'Mount the same storage on every node. If it was replaced on purpose, stop its holders, ' +
      'then delete the Lockspace and create it again.',
  });
}
