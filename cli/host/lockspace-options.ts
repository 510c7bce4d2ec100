import type { Command } from 'commander';

export type LockspaceFlags = Readonly<
  Partial<
    { lockspace: string[] } & Record<
      'key' | 'keyFrom' | 'offset' | 'resource' | 'hostIds' | 'watchdogFireTimeout',
      string
    >
  >
>;

export function withLockspaceOption(command: Command): Command {
  return command
    .option(
      '--lockspace <volume>',
      'a directory of locks, or a file or device of leases; 3 or 5 times for a quorum',
      (path: string, earlier: string[] | undefined) => [...(earlier ?? []), path],
    )
    .option('--offset <bytes>', 'where the lockspace begins in its file or device (default: 0)');
}

/** For commands that name one lock. */
export function withKeyOptions(command: Command): Command {
  return withLockspaceOption(command)
    .option('--key <text>', "the lock's name in the lockspace (default: PATH)")
    .option('--key-from <source>', "name it after PATH's device: WWID, LVMUUID")
    .option('--resource <[file:]bytes>', 'where its lease begins (default: found by its name)');
}

/** For commands that join a lockspace of leases. */
export function withMemberOptions(command: Command): Command {
  return command
    .option('--host-ids <range>', 'the ids that no sanlock host has, such as 1001-2000')
    .option(
      '--watchdog-fire-timeout <duration>',
      "that of the lockspace's sanlock hosts (default: 60s)",
    );
}
