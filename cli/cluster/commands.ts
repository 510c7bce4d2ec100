import type { Command } from 'commander';
import { type ClusterFlags, clusterCommand, inCluster } from './command.ts';

export function addClusterCommands(program: Command): void {
  clusterCommand(program, {
    name: 'why',
    description: 'say why a pod waits, or what it holds',
    examples: ['why db-1', 'why pod/db-1 -n shop'],
  })
    .argument('<POD>')
    .action((pod: string, flags: ClusterFlags) =>
      inCluster(flags, async (session) => (await import('./why.ts')).why(session, pod)),
    );
}
