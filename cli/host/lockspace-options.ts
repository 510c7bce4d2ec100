import type { Command } from 'commander';

export type LockspaceFlags = Readonly<
  Partial<{ lockspace: string[] } & Record<'key' | 'hostIds' | 'watchdogFireTimeout', string>>
>;

export function withLockspaceOption(command: Command): Command {
  return command.option(
    '--lockspace <volume>',
    'a directory of locks, or a file or device of leases; 3 or 5 times for a quorum',
    (path: string, earlier: string[] | undefined) => [...(earlier ?? []), path],
  );
}

/** For commands that name one lock. */
export function withKeyOptions(command: Command): Command {
  return withLockspaceOption(command).option(
    '--key <text>',
    "the lock's name in the lockspace (default: PATH)",
  );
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
