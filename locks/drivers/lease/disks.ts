import type { Volume } from '../../disk.ts';
import { LockError } from '../../lock-error.ts';
import type { Runtime } from '../../runtime.ts';
import { messageOf } from '../../system-error.ts';
import type { Target } from '../driver.ts';
import { recordName } from '../header.ts';
import type { Lockspace } from '../lockspace.ts';
import { decodeLockspace } from './format/lockspace.ts';
import { directoryLayout, type Intent, imageLayout, Missing, privateLayout } from './layout.ts';
import { Quorum } from './quorum.ts';
import { Replica } from './replica.ts';
import { checkSuitable } from './suitability.ts';

export type Use = Readonly<{
  intent: Intent;
  /** Given when a lock is to be taken, and then the storage must suit. */
  trusted?: readonly string[] | undefined;
  /** Those that are open already. */
  volumes?: readonly (Volume | undefined)[] | undefined;
}>;

const checker =
  ({ trusted }: Use) =>
  (volume: Volume): void =>
    trusted && checkSuitable(volume, trusted);

/** Does no I/O. */
export function lockspaceDisks(runtime: Runtime, lockspace: Lockspace, use: Use): Quorum {
  const isOneOfMany = lockspace.volumes.length > 1;
  const replicas = lockspace.volumes.map(
    (it, index) =>
      new Replica({
        label: it.label,
        layout:
          it.file === undefined ? directoryLayout(lockspace) : imageLayout(it.file, lockspace),
        // A volume that has lost its lockspace has forgotten its promises, and must not vote.
        intent: isOneOfMany && use.intent === 'create' ? 'join' : use.intent,
        open: () => it.open(),
        volume: use.volumes?.[index],
        isOneOfMany,
        check: checker(use),
      }),
  );
  return new Quorum(runtime, replicas);
}

/** Does no I/O. */
export function disksOf(runtime: Runtime, target: Target, use: Use): Quorum {
  const { volume, file, lockspace } = target;
  if (lockspace) return lockspaceDisks(runtime, lockspace, use);
  const replica = new Replica({
    label: volume.describe(recordName(file)),
    layout: privateLayout(target),
    intent: use.intent,
    volume,
    isOneOfMany: false,
    check: checker(use),
  });
  return new Quorum(runtime, [replica]);
}

async function wasJoined(replica: Replica): Promise<boolean> {
  try {
    return await replica.useSpace(({ space, format }) =>
      space.readAll((area) => decodeLockspace(area, format).length > 0),
    );
  } catch (error) {
    if (error instanceof Missing) return false;
    throw error;
  }
}

/**
 * Makes a lockspace of several volumes. Only all of them together can tell that it is new, and
 * nobody joins before all have it.
 */
export async function formatIfNew(disks: Quorum): Promise<void> {
  const count = disks.replicas.length;
  if (count === 1 || (await disks.read(wasJoined)).includes(true)) return;
  try {
    if ([...(await disks.ask(wasJoined, count)).values()].includes(true)) return;
    await disks.ask(async (replica) => {
      replica.intent = 'create';
      await replica.useSpace(async () => {}).finally(() => (replica.intent = 'join'));
    }, count);
  } catch (error) {
    const problem = `A new lockspace needs all of its ${count} volumes, once.`;
    throw new LockError('StorageFailing', { problem, remedy: messageOf(error) }, { cause: error });
  }
}
