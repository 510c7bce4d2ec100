import type { HolderOnDisk, Inquiry } from '../../locks/drivers/driver.ts';
import { seconds } from '../../locks/timing.ts';
import { EXIT } from '../exit.ts';
import { print, printJson } from '../print.ts';
import type { LockspaceFlags } from './lockspace-options.ts';
import { onDisk } from './on-disk.ts';
import { placeOf } from './place.ts';

/** True only as far as the two hosts' clocks agree. sanlock records no date. */
function renewalAgeMs({ renewedAt }: HolderOnDisk): number | undefined {
  const isDate = /^\d{4}-/.test(renewedAt) && Date.parse(renewedAt) > 0;
  return isDate ? Math.max(0, Date.now() - Date.parse(renewedAt)) : undefined;
}

function describeHolder(holder: HolderOnDisk): string[] {
  const ageMs = renewalAgeMs(holder);
  const age = ageMs === undefined ? '' : `, ${seconds(ageMs)} ago if ours agrees`;
  const { name, node, mode, token, since, renewedAt, failoverAfterMs, covered, broken } = holder;
  const failover = covered
    ? 'its fence covers pending writes'
    : 'its pending writes are not covered';
  return [
    `  ${name} on ${node}: ${mode}, token ${token}${broken ? ', broken' : ''}`,
    `    ${Date.parse(since) ? `since ${since}, ` : ''}last renewed ${renewedAt} (by its own clock${age})`,
    `    fails over after ${seconds(failoverAfterMs)}; ${failover}`,
  ];
}

function describe(path: string, { token, holders, kernelLocked, version }: Inquiry): string[] {
  if (holders.length === 0) {
    const state = kernelLocked ? 'locked by another program' : 'free';
    return [
      `${path} is ${state}. ${token ? `The last token was ${token}.` : 'It has had no grant.'}`,
    ];
  }
  const isLease = version !== undefined;
  const doubt =
    kernelLocked || isLease ? '' : ' No kernel lock backs the record, so the holder may be dead.';
  return [`${path} is held.${doubt}`, ...holders.flatMap(describeHolder)];
}

export async function show(
  path: string | undefined,
  { json, ...flags }: LockspaceFlags & { json?: boolean },
): Promise<number> {
  const place = await placeOf(path, flags);
  const inquiry = await onDisk(place, (driver, target) => driver.inquire(target));
  const { name } = place;
  const held = inquiry.holders.length > 0 || inquiry.kernelLocked;
  const holders = inquiry.holders.map((it) => ({ ...it, renewalAgeMs: renewalAgeMs(it) }));
  if (json) printJson({ path: name, held, ...inquiry, holders });
  else describe(name, inquiry).forEach(print);
  return EXIT.ok;
}
