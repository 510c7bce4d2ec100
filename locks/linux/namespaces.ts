import { closeSync, openSync, readlinkSync } from 'node:fs';
import { bind } from './libc.ts';

const setns = bind('setns', 'int setns(int, int)');
const CLONE_NEWCGROUP = 0x02000000;

/**
 * From now on this thread, and the processes that it starts, see cgroup paths as `pid` does.
 * Pool threads do not, so whatever depends on it must use synchronous calls.
 */
export function joinCgroupNamespaceOf(pid: number): void {
  const theirs = `/proc/${pid}/ns/cgroup`;
  if (readlinkSync(theirs) === readlinkSync('/proc/thread-self/ns/cgroup')) return;
  const fd = openSync(theirs, 'r');
  try {
    setns.sync(fd, CLONE_NEWCGROUP);
  } finally {
    closeSync(fd);
  }
}
