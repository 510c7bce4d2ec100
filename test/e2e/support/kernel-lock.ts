import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { REPOSITORY } from '../../cluster/paths.ts';
import type { Disk } from './disk.ts';

const QUEUE_FOR_LOCK = `
  const F_LOCK = 1;
  const lockf = require('koffi').load(null).func('int lockf(int, int, long)');
  const fd = fs.openSync(process.argv[1], 'r+');
  fs.writeSync(1, 'waiting');
  process.exit(lockf(fd, F_LOCK, 1));`;

export type KernelLockWatch = Readonly<{ wasFree(): boolean }> & Disposable;

/** Waits in the kernel for a held disk's lock, so as to notice even the shortest gap in it. */
export async function watchKernelLock(disk: Disk): Promise<KernelLockWatch> {
  const child = spawn(
    process.execPath,
    ['--eval', QUEUE_FOR_LOCK, join(disk.folder, '.disklock')],
    {
      cwd: REPOSITORY,
      stdio: ['ignore', 'pipe', 'inherit'],
    },
  );
  await once(child.stdout, 'data');
  const wasFree = (): boolean => {
    if (child.exitCode) throw new Error(`Cannot wait for the lock on ${disk.folder}.`);
    return child.exitCode === 0;
  };
  return { wasFree, [Symbol.dispose]: () => child.kill('SIGKILL') };
}
