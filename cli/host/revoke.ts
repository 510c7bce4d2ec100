import { InputError } from '../../crds/input-error.ts';
import { nameHolders } from '../../locks/drivers/takeover.ts';
import { printable } from '../../locks/printable.ts';
import { confirm } from '../confirm.ts';
import { EXIT, printJson, say } from '../exit.ts';
import { revokeWarning } from '../revoke-wording.ts';
import type { LockspaceFlags } from './lockspace-options.ts';
import { onDisk } from './on-disk.ts';
import { placeOf } from './place.ts';

type Options = LockspaceFlags & Readonly<{ force?: boolean; yes?: boolean; json?: boolean }>;

/** Reaches only the grants that it showed, at their next renewal. */
export async function revokeOnHost(
  path: string | undefined,
  { force = false, yes, json, ...flags }: Options,
): Promise<number> {
  const place = await placeOf(path, flags);
  const { name } = place;
  const { token, holders } = await onDisk(place, (driver, target) => driver.inquire(target));
  const names = nameHolders(holders);
  if (holders.some(({ hostId }) => hostId.startsWith('sanlock-'))) {
    throw new InputError(
      `${printable(name)} is held by ${names}, and sanlock does not read a revoke.`,
      'Use: disklock resource request',
    );
  }
  if (holders.length > 0) {
    if (
      !yes &&
      !(await confirm(`${name} is held by ${names}. ${revokeWarning(force)} Revoke the lock?`))
    ) {
      say('Nothing was changed.');
      return EXIT.declined;
    }
    await onDisk(place, (driver, target) => driver.revoke(target, token, force ? 'force' : 'ask'));
  }
  const outcome =
    holders.length > 0 ? `Asked to revoke ${name} from ${names}.` : `${name} has no holder.`;
  if (json) printJson({ path: name, requested: holders.length > 0, force, token, holders });
  else process.stdout.write(`${printable(outcome)}\n`);
  return EXIT.ok;
}
