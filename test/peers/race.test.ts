import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type TestContext, test } from 'vitest';
import { lockspaceSpecSchema } from '../../locks/keeper/protocol.ts';
import type { DriverName, Mode } from '../../locks/terms.ts';
import { until } from '../cluster/exec.ts';
import { locationAt } from '../support/lockspace-locker.ts';
import { checkLog, findProblems } from '../support/overlap.ts';
import { TestHost } from '../support/test-host.ts';
import { Image, SanlockHost } from './support/sanlock.ts';

const GRANTS = 1_000;
const GRANTS_EACH_MIN = 30;
const SHARED_EACH_MIN = 5;
/** It takes two or three minutes, and several times that on a machine that is overloaded. */
const RACE_MAX_MS = 900_000;
const RACERS = ['s1', 's2', 'd1', 'd2'];

/** Takes the log, the writer's name, and what ends its lines. */
const TURN = `#!/bin/sh
echo "$2 1$3\${DISKLOCK_TOKEN:+ token=$DISKLOCK_TOKEN}" >>"$1"
sleep 0.01
echo "$2 2$3" >>"$1"
`;

/** sanlock has no queue, so each try is a new process. The pause leaves the others a chance. */
const SANLOCK_RACER = `turn=0
  until [ -e "$2.stop" ]; do
    turn=$((turn + 1)) mode= suffix=
    [ $((turn % 3)) != 0 ] || mode=:SH suffix=' shared'
    sanlock client command -r "$1$mode" -c "$2.sh" "$2" "$3-$turn" "$suffix" >/dev/null 2>&1 || true
    sleep 0.0$((turn % 7 + 3))
  done`;

/** Races until the log is enough or the time is up, and gives the log. */
async function race(context: TestContext, driver: DriverName, isEnough: (log: string) => boolean) {
  const image = new Image(context);
  const directory = dirname(image.path);
  const log = join(directory, 'log');
  writeFileSync(log, '');
  writeFileSync(`${log}.sh`, TURN, { mode: 0o755 });
  const peers = await Promise.all([1, 2].map((id) => SanlockHost.start(context, image, id)));
  await peers[0]!.format();
  await Promise.all(peers.map((peer) => peer.join(3)));

  const volumes = [locationAt([directory, 'image'])];
  const lockspace = lockspaceSpecSchema.parse({ volumes, key: 'R1' });
  const takeTurns = async (host: TestHost, name: string, mode: Mode) => {
    for (let turn = 1; !existsSync(`${log}.stop`); turn++) {
      const argv = [`${log}.sh`, log, `${name}-${turn}`, mode === 'shared' ? ' shared' : ''];
      // Flushing a real disk at each release would take most of the time.
      const wish = { directory: '/dev/shm', driver, mode, lockspace };
      const owner = await host.start(`${name}-${turn}`, [wish], argv);
      await owner.exited;
      await host.client.release(owner.spec.id);
    }
  };
  const stop = () => writeFileSync(`${log}.stop`, '');
  await Promise.all([
    ...peers.map((peer, index) =>
      peer.host.attempt(SANLOCK_RACER, image.resource, log, `s${index + 1}`),
    ),
    // A sharer of ours waits to be seen by sanlock first, so it must not hold up the exclusive turns.
    ...['d1', 'd2'].flatMap((name) => {
      const host = new TestHost(context);
      const sharers = ['a', 'b'].map((it) => takeTurns(host, `${name}${it}`, 'shared'));
      return [takeTurns(host, name, 'exclusive'), ...sharers];
    }),
    until('enough grants', () => isEnough(readFileSync(log, 'utf8')), RACE_MAX_MS).then(stop, stop),
  ]);
  return readFileSync(log, 'utf8');
}

const grantsIn = (log: string, racer = '', suffix = ''): number =>
  log.match(new RegExp(`^${racer}\\S* 1${suffix}`, 'gm'))?.length ?? 0;

test('two sanlock daemons and two keepers race for 1,000 grants, and none overlap', {
  timeout: RACE_MAX_MS + 120_000,
}, async (context) => {
  const hasRaced = (log: string, racer: string) =>
    grantsIn(log, racer) >= GRANTS_EACH_MIN && grantsIn(log, racer, ' shared') >= SHARED_EACH_MIN;
  const isEnough = (log: string) =>
    grantsIn(log) >= GRANTS && RACERS.every((it) => hasRaced(log, it));
  const log = await race(context, 'lease', isEnough);
  const counts = RACERS.map(
    (it) => `${it}: ${grantsIn(log, it)} (${grantsIn(log, it, ' shared')} shared)`,
  );
  await context.annotate(counts.join(', '));
  context.expect(findProblems(log)).toEqual([]);
  context.expect(isEnough(log), `too few grants: ${counts.join(', ')}`).toBe(true);
});

test('control: keepers that take no lease are seen to overlap with sanlock', async (context) => {
  const crosses = (log: string) =>
    checkLog(log).overlaps.some(({ first, second }) => first[0] !== second[0]);
  context.expect(crosses(await race(context, 'nop', crosses))).toBe(true);
});
