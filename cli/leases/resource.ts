import { parseDurationMs } from '../../crds/duration.ts';
import { InputError } from '../../crds/input-error.ts';
import { formatIfNew } from '../../locks/drivers/lease/disks.ts';
import { leaseDriver } from '../../locks/drivers/lease/driver.ts';
import { NO_REQUEST } from '../../locks/drivers/lease/format/resource.ts';
import { fitsAsName, writeResource } from '../../locks/drivers/lease/image.ts';
import { Missing } from '../../locks/drivers/lease/layout.ts';
import type { Quorum } from '../../locks/drivers/lease/quorum.ts';
import { readOwners, writeRequest } from '../../locks/drivers/lease/request.ts';
import { readValue } from '../../locks/drivers/lease/value.ts';
import { readResource } from '../../locks/drivers/lease/view.ts';
import { lockFilesOf } from '../../locks/lock-key.ts';
import { LockError } from '../../locks/lock-error.ts';
import { tryOnce } from '../../locks/lockspaces/try-once.ts';
import { EXIT } from '../exit.ts';
import { briefRequest, onDisk, runtime } from '../host/on-disk.ts';
import { placeOf } from '../host/place.ts';
import { say } from '../print.ts';
import { demand } from './demand.ts';
import { type Flags, keyedSpecOf, report, withDisks } from './disks.ts';

async function valueOf(disks: Quorum): Promise<Buffer | undefined> {
  const block = await readValue(disks).catch((error: unknown) => {
    if (error instanceof LockError && error.reason === 'LockspaceUnusable') return undefined;
    throw error;
  });
  return block && Buffer.from(block.subarray(0, block.findLastIndex(Boolean) + 1));
}

async function describe(disks: Quorum, flags: Flags): Promise<void> {
  const [site] = await disks.read((it) => it.use(async (found) => found));
  const { leader, request } = await readResource(disks);
  const owners = [...(await readOwners(disks)).grants.values()];
  const value = await valueOf(disks);
  const { name, spaceName: lockspace, version, hostCount } = leader;
  const offset = site?.resource.spot.offset;
  const values = { value: value?.toString(), valueHex: value?.toString('hex') };
  report(
    flags,
    { name, lockspace, offset, version, hostCount, owners, request, ...values },
    `${lockspace}:${name} at byte ${offset} has version ${version}.`,
    owners.length ? `Owners, by host id: ${owners.join(', ')}.` : 'It has no owner.',
    ...(value?.length ? [`Value: ${value.toString()}`] : []),
  );
}

export async function read(flags: Flags): Promise<void> {
  await withDisks(await keyedSpecOf(flags), 'read', (disks) => describe(disks, flags));
}

/** A lease that is there stays as it is, and is described. */
export async function write(flags: Flags): Promise<void> {
  const spec = await keyedSpecOf(flags);
  const name = fitsAsName(spec.key) ? spec.key : lockFilesOf(spec.key).lease;
  await withDisks(spec, 'create', async (disks) => {
    await formatIfNew(disks);
    await disks.ask(async (replica) => {
      await replica.verify().catch(async (error: unknown) => {
        if (!(error instanceof Missing) || spec.volumes.some(({ path }) => !path)) throw error;
        await replica.useSpace((space) => writeResource(space, name, spec.resource));
      });
    }, spec.volumes.length);
    await describe(disks, flags);
  });
}

/** Only an exclusive holder may write the value, so this takes the lease for a moment. */
export async function setValue(text: string, flags: Flags): Promise<number> {
  await keyedSpecOf(flags);
  return onDisk(await placeOf(undefined, flags), async (_, target) => {
    const attempt = await tryOnce(
      runtime,
      await leaseDriver(runtime).contendForLease(target, briefRequest('resource set-value')),
    );
    if ('obstacle' in attempt) {
      say(`not acquired: ${attempt.obstacle.message}`);
      return EXIT.notAcquired;
    }
    const { hold } = attempt;
    await hold
      .writeValue(Buffer.from(text))
      .finally(() => hold.release().finally(() => hold.close()));
    report(flags, { version: hold.version }, `Set the value at version ${hold.version}.`);
    return EXIT.ok;
  });
}

export type RequestFlags = Flags & Readonly<{ force?: boolean; clear?: boolean; timeout: string }>;

export async function request(flags: RequestFlags): Promise<number> {
  if (flags.force && flags.clear)
    throw new InputError('--force and --clear conflict.', 'Give one.');
  const spec = await keyedSpecOf(flags);
  const endAtMs = runtime.nowMs() + parseDurationMs(flags.timeout);
  return withDisks(spec, 'write', async (disks) => {
    const owners = await readOwners(disks);
    const asked = flags.clear ? [] : [...owners.grants.values()];
    if (flags.clear) await writeRequest(disks, NO_REQUEST);
    const terms = { force: flags.force ?? false, endAtMs };
    const staying = flags.clear ? [] : await demand(disks, spec, owners, terms);
    const idle = flags.clear ? 'The request is cleared.' : 'Nobody holds the lease.';
    const outcome = staying.length
      ? `Host ${staying.join(', ')} has not given it up yet.`
      : 'The lease was given up.';
    report(flags, { asked, staying }, asked.length ? outcome : idle);
    return staying.length ? EXIT.notAcquired : EXIT.ok;
  });
}
