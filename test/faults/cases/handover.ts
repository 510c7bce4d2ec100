import { basename } from 'node:path';
import { expect, test } from 'vitest';
import { checkLog, findProblems } from '../../support/overlap.ts';
import type { Machine } from '../lab/machine.ts';
import { type Job, quote, until } from '../lab/shell.ts';
import { disklock, RUN_DIRECTORY, type Scene } from '../scene.ts';

const HANDOVERS = 4;

/** Takes virtlockd's byte as soon as it can. */
const FOREIGN_LOCKER = `import fcntl, sys, time
file = open(sys.argv[1], "r+")
print("trying", flush=True)
while True:
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
        break
    except OSError:
        time.sleep(0.01)
print("got in")`;

type Side = Readonly<{
  id: string;
  host: Machine;
  job: Job;
  post(route: string, body?: object): Promise<{ state: string; locks?: { token: number }[] }>;
  /** What a sidecar tells its keeper. Without an heir, the handover is over. */
  nameHeir(heirId?: string): Promise<void>;
}>;

async function startOwner(scene: Scene, host: Machine): Promise<Side> {
  const job = host.start(`mkdir -p ${scene.directory}
    ${disklock(host)} run --driver ${scene.driver} ${scene.directory} -- \\
      sh -c 'echo $DISKLOCK_SOCKET; exec sleep infinity'`);
  await until(`${host.name} holds the lock`, () => job.output().includes('.sock'));
  const socket = /\S+\.sock/.exec(job.output())?.[0] ?? '';
  const id = basename(socket, '.sock');
  return {
    id,
    host,
    job,
    async post(route, body = {}) {
      const curl = `curl -sS --noproxy '*' --unix-socket ${socket} -d ${quote(JSON.stringify(body))}`;
      return JSON.parse(await host.run(`${curl} http://localhost/v1/${route}`));
    },
    async nameHeir(heirId) {
      const succession = heirId && { id: heirId, heirId, locks: [scene.directory] };
      const line = JSON.stringify({ id: 1, request: { op: 'nameHeir', ownerId: id, succession } });
      const send = `echo ${quote(line)} | socat -t 60 - UNIX:${RUN_DIRECTORY}/keeper.sock`;
      expect(JSON.parse(await host.run(send))).not.toHaveProperty('error');
    },
  };
}

/** It rests on a server that converts a lock between exclusive and shared in one step. */
export function handoverCase(current: () => Scene): void {
  test('a lock is handed back and forth, and a plain fcntl locker gets in only after a release', async () => {
    const scene = current();
    const { directory, lab } = scene;
    let to = await startOwner(scene, lab.b);
    await to.post('release');
    let from = await startOwner(scene, lab.a);
    const rivals = [lab.a, lab.b].map((host) =>
      host.start(`python3 -c ${quote(FOREIGN_LOCKER)} ${directory}/.disklock`),
    );
    const said = (): string[] => rivals.map((job) => job.output().trim());
    await expect.poll(said).toEqual(['trying', 'trying']);
    for (let turn = 1; turn <= HANDOVERS; turn++, [from, to] = [to, from]) {
      await from.nameHeir(to.id);
      const { state } = await from.post('release');
      const answer = await to.post('acquire', { state, timeout: '30s' });
      expect(answer).toMatchObject({ held: true });
      await to.host.run(`echo turn-${turn} 1 token=${answer.locks?.[0]?.token} >>${directory}/log`);
      await from.nameHeir();
    }
    const log = await scene.log();
    expect([findProblems(log), checkLog(log).turns.length]).toEqual([[], HANDOVERS]);
    expect(said()).toEqual(['trying', 'trying']);
    await from.post('release');
    await expect.poll(said).toEqual(['trying\ngot in', 'trying\ngot in']);
    for (const { id, host, job } of [from, to]) {
      await host.run(`kill ${id.split('-')[1]}`);
      await job.ended;
    }
  });
}
