import { InputError } from '../../crds/input-error.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import { cleanUp } from '../../locks/lockspaces/cleanup.ts';
import { EXIT } from '../exit.ts';
import { print, printJson } from '../print.ts';
import type { LockspaceFlags } from './lockspace-options.ts';
import { briefRequest, runtime } from './on-disk.ts';
import { findSpace } from './space.ts';

export async function cleanup(flags: LockspaceFlags & { json?: boolean }): Promise<number> {
  const space = await findSpace(flags);
  if (space.spec.volumes.some(({ path }) => path !== undefined)) {
    throw new InputError('A file or device of leases has no files to delete.', 'Name a directory.');
  }
  const request = briefRequest('cleanup');
  const { removed, kept } = await cleanUp({ ...space, runtime, open: openTarget, request });
  if (flags.json) printJson({ removed, kept });
  else {
    for (const { file, message } of kept) print(`Kept ${file}: ${message}`);
    print(`Removed ${removed.length} of ${removed.length + kept.length} locks.`);
  }
  return kept.some(({ failed }) => failed) ? EXIT.cannotLock : EXIT.ok;
}
