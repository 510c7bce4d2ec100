import type { Command } from 'commander';
import { type ClusterFlags, clusterCommand, inCluster } from './cluster/command.ts';
import type { HandoverFlags } from './cluster/handover.ts';

const NOTES = `TO must be waiting for a lock that FROM holds. A cold handover evicts FROM. In a live one both run,
and the applications pass the locks over their sockets. Exits with 75 if the handover fails.`;

export function addHandoverCommand(program: Command): void {
  clusterCommand(program, {
    name: 'handover',
    description: 'pass the locks that two pods share from one to the other',
    notes: NOTES,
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
}
