// From the call that releases a lock on one host to the grant on another, which was waiting.
import { readdirSync, readlinkSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ResourceSpec } from '../../../locks/keeper/protocol.ts';
import { startLab, VOLUME, whyNoLab } from '../../faults/lab/lab.ts';
import type { Machine } from '../../faults/lab/machine.ts';
import type { Bench, Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { LeaseFile, SanlockPeer } from '../peers/sanlock.ts';
import { ratioRow, spreadOf } from '../rows.ts';
import { interleave, nowMs } from '../sampling.ts';

/** Lets a waiter settle into its polling, and lets the release fall anywhere within that. */
const whileItWaits = (): Promise<void> => sleep(150 + 100 * Math.random());

/** Each call of the result passes the lock to the other host. The two name it in their own ways. */
async function passBetween(
  bench: Bench,
  here: ResourceSpec,
  there = here,
): Promise<() => Promise<number>> {
  const [one, other] = [await KeeperHost.start(bench), await KeeperHost.start(bench)];
  let from = { host: one, id: await one.owner(), lock: here };
  let to = { host: other, id: await other.owner(), lock: there };
  await from.host.take(from.id, from.lock);
  return async () => {
    const release = async (): Promise<number> => {
      await whileItWaits();
      const beganAtMs = nowMs();
      await from.host.drop(from.id, from.lock);
      return beganAtMs;
    };
    const granted = to.host.take(to.id, to.lock).then(nowMs);
    const [beganAtMs, grantedAtMs] = await Promise.all([release(), granted]);
    [from, to] = [to, from];
    return grantedAtMs - beganAtMs;
  };
}

async function passBetweenPeers(bench: Bench, file: LeaseFile): Promise<() => Promise<number>> {
  const ioTimeoutSeconds = bench.pick({ short: 1, normal: 3 });
  const hosts = await SanlockPeer.start(bench, file, { count: 2, ioTimeoutSeconds });
  await hosts[0]?.call('acquire');
  return async () => {
    const [from, to] = hosts;
    if (!from || !to) throw new Error('sanlock did not start.');
    const released = whileItWaits().then(() => from.call('release'));
    const [{ beganAtMs }, { endedAtMs }] = await Promise.all([released, to.call('wait')]);
    hosts.reverse();
    return endedAtMs - beganAtMs;
  };
}

const plan = (bench: Bench): Readonly<{ rounds: number; warmUp: number }> =>
  bench.pick({ short: { rounds: 2, warmUp: 0 }, normal: { rounds: 60, warmUp: 10 } });

export const passing: Figure = {
  name: 'passing',
  group: 'host',
  async measure(bench) {
    const file = new LeaseFile(bench);
    const samples = await interleave(plan(bench), {
      sanlock: await passBetweenPeers(bench, file),
      fcntl: await passBetween(bench, lockOn(bench.directory())),
      lease: await passBetween(bench, file.ours),
    });
    const peer = spreadOf('sanlock', samples.sanlock);
    return (['fcntl', 'lease'] as const).map((driver) =>
      ratioRow(`passing-${driver}`, 1, spreadOf(driver, samples[driver]), peer),
    );
  },
};

/** A keeper reaches a machine's mount as it does a pod's: through one of its processes. */
async function lockThrough(machine: Machine): Promise<ResourceSpec> {
  const namespace = await machine.run('readlink /proc/self/ns/mnt');
  const isInside = (pid: string): boolean => {
    try {
      const program = readlinkSync(`/proc/${pid}/exe`);
      return program.includes('gluster') && readlinkSync(`/proc/${pid}/ns/mnt`) === namespace;
    } catch {
      return false;
    }
  };
  const pid = Number(readdirSync('/proc').find(isInside));
  return lockOn(VOLUME, { location: { pid, directory: VOLUME, label: VOLUME } });
}

export const passingOnGluster: Figure = {
  name: 'gluster',
  group: 'host',
  async measure(bench) {
    const obstacle = whyNoLab('GlusterFS');
    bench.context.skip(obstacle !== undefined, obstacle);
    const lab = bench.adopt(await startLab('GlusterFS'), (it) => it.close());
    const pass = await passBetween(bench, await lockThrough(lab.a), await lockThrough(lab.b));
    const ours = spreadOf('fcntl', (await interleave(plan(bench), { pass })).pass);
    return [{ name: 'passing-gluster', value: ours.median, target: 50, unit: 'ms', ours }];
  },
};
