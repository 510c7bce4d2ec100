import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'vitest';
import { lockspaceSpecSchema } from '../../locks/keeper/protocol.ts';
import { until } from '../cluster/exec.ts';
import { locationAt } from '../support/lockspace-locker.ts';
import { checkLog, findProblems } from '../support/overlap.ts';
import { TestHost } from '../support/test-host.ts';
import { Image, SanlockHost } from './support/sanlock.ts';

const GRANTS = 1_000;
const GRANTS_EACH_MIN = 50;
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

test('two sanlock daemons and two keepers race for 1,000 grants, and none overlap', {
  timeout: 900_000,
}, async (context) => {
  const image = new Image(context);
  const directory = dirname(image.path);
  const log = join(directory, 'log');
  writeFileSync(log, '');
  writeFileSync(`${log}.sh`, TURN, { mode: 0o755 });
  const peers = [
    await SanlockHost.start(context, image, 1),
    await SanlockHost.start(context, image, 2),
  ];
  await peers[0]!.format();
  await Promise.all(peers.map((peer) => peer.join(3)));

  const lockspace = lockspaceSpecSchema.parse({
    volumes: [locationAt([directory, 'image'])],
    key: 'R1',
  });
  // A sharer of ours waits to be seen by sanlock first, so it must not hold up the exclusive turns.
  const race = async (host: TestHost, name: string, mode: 'exclusive' | 'shared') => {
    for (let turn = 1; !existsSync(`${log}.stop`); turn++) {
      const argv = [`${log}.sh`, log, `${name}-${turn}`, mode === 'shared' ? ' shared' : ''];
      const owner = await host.start(
        `${name}-${turn}`,
        [{ directory: '/dev/shm', driver: 'lease', mode, lockspace }],
        argv,
      );
      await owner.exited;
      await host.client.release(owner.spec.id);
    }
  };
  const turns = () => checkLog(readFileSync(log, 'utf8')).turns;
  const countOf = (racer: string) =>
    turns().filter(({ writer }) => writer.startsWith(racer)).length;
  const isEnough = () =>
    turns().length >= GRANTS && RACERS.every((it) => countOf(it) >= GRANTS_EACH_MIN);
  await Promise.all([
    ...peers.map((peer, index) =>
      peer.host.attempt(SANLOCK_RACER, image.resource, log, `s${index + 1}`),
    ),
    ...['d1', 'd2'].flatMap((name) => {
      const host = new TestHost(context);
      const sharers = ['a', 'b'].map((it) => race(host, `${name}${it}`, 'shared'));
      return [race(host, name, 'exclusive'), ...sharers];
    }),
    until('enough grants', isEnough, 850_000).finally(() => writeFileSync(`${log}.stop`, '')),
  ]);

  await context.annotate(RACERS.map((it) => `${it}: ${countOf(it)}`).join(', '));
  context.expect(findProblems(readFileSync(log, 'utf8'))).toEqual([]);
  const kinds = new Set(turns().map(({ writer, shared }) => `${writer[0]} ${shared}`));
  context.expect(kinds.size).toBe(4);
});
