import { hostname } from 'node:os';
import { InputError } from '../../crds/input-error.ts';
import { lockspaceDisks } from '../../locks/drivers/lease/disks.ts';
import type { Intent } from '../../locks/drivers/lease/layout.ts';
import type { Quorum } from '../../locks/drivers/lease/quorum.ts';
import type { Guest } from '../../locks/drivers/lease/usher.ts';
import { lockspaceOf } from '../../locks/keeper/indirect.ts';
import { describeLocation, type LockspaceSpec } from '../../locks/keeper/protocol.ts';
import { openTarget } from '../../locks/linux/open-target.ts';
import { explain } from '../../locks/lock-error.ts';
import type { LockspaceFlags } from '../host/lockspace-options.ts';
import { runtime } from '../host/on-disk.ts';
import { findSpace } from '../host/space.ts';
import { hostSettings } from '../host/settings.ts';
import { print, printJson } from '../print.ts';

export type Flags = LockspaceFlags & Readonly<{ json?: boolean }>;

/** A member renews every 2 s, which is how soon it hears of an event. */
const MEMBER_FAILOVER_AFTER_MS = 20_000;

export async function specOf(flags: Flags): Promise<LockspaceSpec> {
  return { ...(await findSpace(flags)).spec, key: flags.key ?? '' };
}

export async function keyedSpecOf(flags: Flags): Promise<LockspaceSpec> {
  if (flags.keyFrom !== undefined) {
    throw new InputError('--key-from needs a PATH.', 'Give the WWID or UUID itself as --key.');
  }
  if (!flags.key) throw new InputError('No lease is named.', 'Add --key TEXT.');
  return specOf(flags);
}

export const labelsOf = ({ volumes, offset }: LockspaceSpec): string[] =>
  volumes.map((it) => describeLocation(it) + (offset ? ` at byte ${offset}` : ''));

export const labelOf = (spec: LockspaceSpec): string => labelsOf(spec).join(', ');

export function guestOf({ hostIds, watchdogFireMs }: LockspaceSpec): Guest {
  return { node: hostname(), failoverAfterMs: MEMBER_FAILOVER_AFTER_MS, hostIds, watchdogFireMs };
}

export async function withDisks<T>(
  spec: LockspaceSpec,
  intent: Intent,
  use: (disks: Quorum) => Promise<T>,
): Promise<T> {
  const trusted = intent === 'read' ? undefined : hostSettings(process.env).trustedFilesystems;
  const disks = lockspaceDisks(runtime, lockspaceOf(spec, openTarget), { intent, trusted });
  try {
    return await use(disks);
  } catch (error) {
    throw error instanceof InputError ? error : explain(error, labelOf(spec));
  } finally {
    await disks.close();
  }
}

export function report({ json }: Flags, facts: unknown, ...lines: string[]): void {
  if (json) printJson(facts);
  else lines.forEach(print);
}
