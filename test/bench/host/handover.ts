// A live handover between two keepers, against a live migration between two libvirt hosts.
import { randomUUID } from 'node:crypto';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Bench, Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { startProgram } from '../peers/dialogue.ts';
import { startMigratingGuest } from '../peers/libvirt.ts';
import { ratioRow, round, spreadOf } from '../rows.ts';
import { interleave, range, sum, timed } from '../sampling.ts';

const DISK = 'disk.raw';
/** A handover is far quicker than a migration, so more of them fit in a round. */
const HANDOVERS_PER_ROUND = 5;

function newDisk(directory: string): string {
  const path = join(directory, DISK);
  writeFileSync(path, '');
  truncateSync(path, 2 ** 24);
  return path;
}

/** The result does some work, and tells for how long another program could have locked the disk. */
async function watchGaps(
  bench: Bench,
  disk: string,
): Promise<(work: () => Promise<unknown>) => Promise<number>> {
  const ask = await startProgram(bench, 'lock-gap', disk);
  return async (work) => {
    await ask();
    await work();
    return (await ask())[0] ?? NaN;
  };
}

/** Each call of the result hands the lock to the other host, and gives the time that it took. */
async function handBetween(bench: Bench, directory: string): Promise<() => Promise<number>> {
  const lock = lockOn(directory, { location: { ...lockOn(directory).location, path: DISK } });
  const [one, other] = [await KeeperHost.start(bench), await KeeperHost.start(bench)];
  let from = { host: one, id: await one.owner() };
  let to = { host: other, id: await other.owner() };
  await from.host.take(from.id, lock);
  return async () => {
    await from.host.client.nameHeir(from.id, {
      id: randomUUID(),
      heirId: to.id,
      locks: [lock.name],
    });
    const tookMs = await timed(async () =>
      to.host.take(to.id, lock, await from.host.drop(from.id, lock)),
    );
    await from.host.client.nameHeir(from.id, undefined);
    [from, to] = [to, from];
    return tookMs;
  };
}

export const handover: Figure = {
  name: 'handover',
  group: 'host',
  async measure(bench) {
    const [directory, theirDisk] = [bench.directory(), newDisk(bench.directory())];
    const ourGap = await watchGaps(bench, newDisk(directory));
    const theirGap = await watchGaps(bench, theirDisk);
    const migrate = await startMigratingGuest(bench, theirDisk);
    const hand = await handBetween(bench, directory);
    const times: number[] = [];
    const handSeveral = async (): Promise<void> => {
      for (const _ of range(HANDOVERS_PER_ROUND)) times.push(await hand());
    };
    const gaps = await interleave(
      { rounds: bench.pick({ short: 1, normal: 20 }) },
      { ours: () => ourGap(handSeveral), libvirt: () => theirGap(migrate) },
    );
    // libvirt's disk is unlocked from its release to its acquire, so there the two are one figure.
    const peer = spreadOf('libvirt', gaps.libvirt);
    if (peer.median === 0) throw new Error("The probe missed libvirt's gap, so it proves nothing.");
    const detail = `in all; libvirt ${round(sum(gaps.libvirt))} ms`;
    return [
      ratioRow('handover', 0.5, spreadOf('fcntl', times), peer),
      { name: 'handover-unlocked', value: sum(gaps.ours), target: 0, unit: 'ms', detail },
    ];
  },
};
