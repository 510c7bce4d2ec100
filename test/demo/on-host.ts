import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { exec, until } from '../cluster/exec.ts';
import { REPOSITORY } from '../cluster/paths.ts';
import { Disk } from '../e2e/support/disk.ts';
import { writerCommand } from '../support/overlap.ts';
import { heading, judge, say, show } from './narrator.ts';

const CLI = join(REPOSITORY, 'cli/main.ts');

export async function showTwoProcesses(): Promise<void> {
  heading('1. Two processes want one folder');
  const scratch = await mkdtemp(join(tmpdir(), 'disklock-demo-'));
  const disk = new Disk(join(scratch, 'data'));
  const env = { DISKLOCK_RUN_DIR: join(scratch, 'run') };
  const children: ChildProcess[] = [];
  const start = (name: string): Readonly<{ child: ChildProcess; said: () => string }> => {
    const command = writerCommand(join(disk.path, 'log'), name, { token: '$DISKLOCK_TOKEN' });
    const child = spawn(process.execPath, [CLI, 'run', disk.path, '--', ...command], {
      env: { ...process.env, ...env },
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    children.push(child);
    let said = '';
    child.stderr.setEncoding('utf8').on('data', (text: string) => (said += text));
    return { child, said: () => said };
  };
  try {
    await mkdir(disk.path);
    say('The first gets the lock, and writes.');
    const first = start('first');
    await until('the first to start', () => disk.turnOf('first') ?? hasEnded(first.child));
    show(`disklock run ${disk.path} -- writer first &`, first.said());
    if (hasEnded(first.child)) throw new Error('disklock could not run the first writer.');

    say('The second waits, and says for whom.');
    const second = start('second');
    await until('the second to wait', () => /wait.*\n/i.test(second.said()));
    show(`disklock run ${disk.path} -- writer second &`, second.said());
    const report = await exec([process.execPath, CLI, 'show', disk.path], { env });
    show(`disklock show ${disk.path}`, report);

    say('The first is stopped, and the second takes over.');
    show('kill %1');
    await stop(first.child);
    await disk.writes('second', 5);
    judge(disk);
  } finally {
    await Promise.all(children.map(stop));
    await rm(scratch, { recursive: true, force: true, maxRetries: 5 });
  }
}

function hasEnded(child: ChildProcess): boolean {
  return child.exitCode !== null || child.signalCode !== null;
}

async function stop(child: ChildProcess): Promise<void> {
  if (hasEnded(child)) return;
  child.kill();
  await once(child, 'exit');
}
