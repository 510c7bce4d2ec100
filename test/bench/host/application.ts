// An application's synchronous writes to one file, while its directory is locked and while not.
import { join } from 'node:path';
import { FAILOVER_AFTER_MIN_MS } from '../../../locks/timing.ts';
import type { Figure } from '../bench.ts';
import { KeeperHost, lockOn } from '../keeper-host.ts';
import { startProgram } from '../peers/dialogue.ts';
import { percentile, ratioRow, round, spreadOf } from '../rows.ts';
import { interleave, nowMs } from '../sampling.ts';

/** Long enough for a renewal to fall within it. */
const TURN_MS = 400;

export const application: Figure = {
  name: 'application',
  group: 'host',
  async measure(bench) {
    const directory = bench.directory();
    const write = await startProgram(bench, 'application', join(directory, 'log'));
    const host = await KeeperHost.start(bench);
    const id = await host.owner();
    // Renewed ten times as often as by default.
    const lock = lockOn(directory, { failoverAfterMs: FAILOVER_AFTER_MIN_MS });
    const unlocked = async (): Promise<number[]> => {
      const times: number[] = [];
      for (const untilMs = nowMs() + TURN_MS; nowMs() < untilMs; ) times.push(...(await write()));
      return times;
    };
    const locked = async (): Promise<number[]> => {
      await host.take(id, lock);
      return unlocked().finally(() => host.drop(id, lock));
    };
    const plan = { rounds: bench.pick({ short: 1, normal: 21 }) };
    const turns = await interleave(plan, { locked, unlocked, again: unlocked });
    const peer = spreadOf('no lock', turns.unlocked.flat());
    const noise = round(percentile(turns.again.flat(), 0.5) / peer.median);
    const row = ratioRow('application', 1.05, spreadOf('locked', turns.locked.flat()), peer);
    return [{ ...row, detail: `no lock against itself: ${noise} ×` }];
  },
};
