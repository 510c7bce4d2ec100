import type { HolderOnDisk, Inquiry } from '../../locks/drivers/driver.ts';
import { describeLocation } from '../../locks/keeper/protocol.ts';
import { printable } from '../../locks/printable.ts';
import { seconds } from '../../locks/timing.ts';
import { EXIT, printJson } from '../exit.ts';
import { locate, onDisk } from './locate.ts';

function describeHolder(holder: HolderOnDisk): string[] {
  const { name, node, mode, token, since, renewedAt, failoverAfterMs, covered, broken } = holder;
  const failover = covered
    ? 'its fence covers pending writes'
    : 'its pending writes are not covered';
  return [
    `  ${name} on ${node}: ${mode}, token ${token}${broken ? ', broken' : ''}`,
    `    since ${since}, last renewed ${renewedAt} (by its own clock)`,
    `    fails over after ${seconds(failoverAfterMs)}; ${failover}`,
  ];
}

function describe(path: string, { token, holders, kernelLocked }: Inquiry): string[] {
  if (holders.length === 0) {
    const state = kernelLocked ? 'locked by another program' : 'free';
    return [
      `${path} is ${state}. ${token ? `The last token was ${token}.` : 'It has had no grant.'}`,
    ];
  }
  const doubt = kernelLocked ? '' : ' No kernel lock backs the record, so the holder may be dead.';
  return [`${path} is held.${doubt}`, ...holders.flatMap(describeHolder)];
}

export async function show(path: string, { json }: { json?: boolean }): Promise<number> {
  const location = await locate(path);
  const inquiry = await onDisk(location, (driver, target) => driver.inquire(target));
  const name = describeLocation(location);
  const held = inquiry.holders.length > 0 || inquiry.kernelLocked;
  if (json) printJson({ path: name, held, ...inquiry });
  else for (const line of describe(name, inquiry)) process.stdout.write(`${printable(line)}\n`);
  return EXIT.ok;
}
