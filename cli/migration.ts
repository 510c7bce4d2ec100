import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { type ClusterFlags, clusterCommand, formatOf, inCluster } from './cluster/command.ts';
import type { HandoverFlags } from './cluster/handover.ts';
import { type LockspaceFlags, withKeyOptions } from './host/lockspace-options.ts';

type RevokeFlags = ClusterFlags & LockspaceFlags & Readonly<{ force?: boolean }>;

const HANDOVER_NOTES = `TO must be waiting for a lock that FROM holds. A cold handover evicts FROM. In a live one both run,
and the applications pass the locks over their sockets. Exits with 75 if the handover fails.`;

const REVOKE_NOTES = `The holder is asked on its socket. It gets SIGTERM after 0.3 of its failoverAfter, and is killed one
failoverAfter later. Unlike break, this never lets anyone replace a holder that is silent.

A name with a slash, or one that exists here, is a path on this host, and needs no cluster.`;

function namesCluster(name: string, flags: RevokeFlags): boolean {
  if (flags.lockspace !== undefined || flags.key !== undefined) return false;
  const hasClusterFlag = [flags.namespace, flags.context, flags.kubeconfig].some(
    (it) => it !== undefined,
  );
  return (
    hasClusterFlag ||
    /^(disklocks?|dlock)[./]/.test(name) ||
    !(name.includes('/') || existsSync(name))
  );
}

export function addMigrationCommands(program: Command): void {
  clusterCommand(program, {
    name: 'handover',
    description: 'pass the locks that two pods share from one to the other',
    notes: HANDOVER_NOTES,
    examples: ['handover db-old db-new', 'handover vm-a vm-b --live -n lab'],
  })
    .argument('<FROM>')
    .argument('<TO>')
    .option('--live', 'start TO while FROM still runs')
    .option('--timeout <duration>', 'how long each phase may take (default: 2m)')
    .option('--no-wait', 'create the LockHandover, and do not follow it')
    .action((from: string, to: string, flags: ClusterFlags & HandoverFlags) =>
      inCluster(flags, async (session) =>
        (await import('./cluster/handover.ts')).handover(session, [from, to], flags),
      ),
    );

  const revoke = clusterCommand(program, {
    name: 'revoke',
    description: 'make the present holders give a lock up',
    notes: REVOKE_NOTES,
    examples: ['revoke data -n shop', 'revoke /mnt/data --force --yes'],
  });
  withKeyOptions(revoke)
    .argument('[PATH|LOCK]')
    .option('--force', 'kill the holders at once')
    .option('-y, --yes', 'do not ask first')
    .action(async (name: string | undefined, flags: RevokeFlags) => {
      if (name !== undefined && namesCluster(name, flags)) {
        const { revokeInCluster } = await import('./cluster/revoke.ts');
        return inCluster(flags, (session) => revokeInCluster(session, name, flags.force ?? false));
      }
      const { revokeOnHost } = await import('./host/revoke.ts');
      process.exitCode = await revokeOnHost(name, { ...flags, json: formatOf(flags) === 'json' });
    });
}
