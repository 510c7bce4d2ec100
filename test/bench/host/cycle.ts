// One acquire and one release of a free lock, by a process that runs, through the keeper's socket.
import type { ResourceSpec } from '../../../locks/keeper/protocol.ts';
import type { Bench, Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { startProgram } from '../peers/dialogue.ts';
import { LeaseFile, SanlockPeer } from '../peers/sanlock.ts';
import { type Row, ratioRow, round, spreadOf } from '../rows.ts';
import { interleave, timed } from '../sampling.ts';
import { cpuMs } from '../usage.ts';

type Peer = Readonly<{ name: string; cycle(): Promise<number>; cpuMs?(): Promise<number> }>;

async function compare(bench: Bench, lock: ResourceSpec, peer: Peer, target: number): Promise<Row> {
  const host = await KeeperHost.start(bench);
  const id = await host.owner();
  const cycle = async (): Promise<void> => {
    await host.take(id, lock);
    await host.drop(id, lock);
  };
  const sides = { ours: () => timed(cycle), peer: () => peer.cycle() };
  // Enough to use every slot and host id, as a lock that has lived long has.
  await interleave({ rounds: bench.pick({ short: 2, normal: 300 }) }, sides);
  const rounds = bench.pick({ short: 10, normal: 500 });
  const [oursBefore, peerBefore = NaN] = [cpuMs(host.pids), await peer.cpuMs?.()];
  const samples = await interleave({ rounds }, sides);
  const [oursAfter, peerAfter] = [cpuMs(host.pids), await peer.cpuMs?.()];
  const perCycle = (ms: number): string => `${round(ms / rounds)} ms`;
  const theirs = peerAfter === undefined ? '' : ` against ${perCycle(peerAfter - peerBefore)}`;
  const spreads = [spreadOf(lock.driver, samples.ours), spreadOf(peer.name, samples.peer)] as const;
  const detail = `CPU ${perCycle(oursAfter - oursBefore)}${theirs}`;
  return { ...ratioRow(`${lock.driver}-cycle`, target, ...spreads), detail };
}

export const leaseCycle: Figure = {
  name: 'lease-cycle',
  group: 'host',
  async measure(bench) {
    const file = new LeaseFile(bench);
    const ioTimeoutSeconds = bench.pick({ short: 1, normal: 3 });
    const [sanlock] = await SanlockPeer.start(bench, file, { count: 1, ioTimeoutSeconds });
    if (!sanlock) throw new Error('sanlock did not start.');
    const cycle = async (): Promise<number> => {
      const spans = [await sanlock.call('acquire'), await sanlock.call('release')];
      return spans.reduce((all, it) => all + it.endedAtMs - it.beganAtMs, 0);
    };
    const peer = { name: 'sanlock', cycle, cpuMs: () => sanlock.cpuMs() };
    return [await compare(bench, file.ours, peer, 0.5)];
  },
};

export const fcntlCycle: Figure = {
  name: 'fcntl-cycle',
  group: 'host',
  async measure(bench) {
    const floor = await startProgram(bench, 'fcntl-floor', bench.directory());
    const peer = { name: 'C loop', cycle: async () => (await floor())[0] ?? NaN };
    return [await compare(bench, lockOn(bench.directory()), peer, 3)];
  },
};
