import type { Command } from 'commander';
import { type ClusterFlags, clusterCommand, inCluster } from './command.ts';
import type { DoctorFlags } from './doctor/doctor.ts';
import type { InspectFlags } from './inspect.ts';
import type { StatusFlags } from './status.ts';

const INSPECT_NOTES = `A path starts at locks, pods or handovers (of the namespace), or at nodes or lockspaces, and goes on
by name. -1 is a list's last item. A path in parentheses gives the key. Quote a key with dots.

Exit status: 1 if the path leads to no value.`;

const DOCTOR_NOTES = `--claim runs two short-lived pods, on two nodes, that share one scratch file on the claim.

Exit status: 1 if a check fails. Warnings and skipped checks do not count.`;

function addLookingCommands(program: Command): void {
  clusterCommand(program, {
    name: 'status',
    description: 'list DiskLocks, with who holds them and who waits',
    examples: ['status', 'status -A --held', 'status data -w -o wide'],
  })
    .argument('[LOCK...]')
    .option('-A, --all-namespaces', 'in every namespace')
    .option('-w, --watch', 'go on printing each lock that changes')
    .option('--held', 'only those that have a holder')
    .option('-l, --selector <selector>', 'only those with these labels')
    .option('--no-headers', 'leave out the line of headings')
    .action((names: string[], flags: StatusFlags) =>
      inCluster(flags, async (it) => (await import('./status.ts')).status(it, names, flags)),
    );
  clusterCommand(program, {
    name: 'why',
    description: 'say why a pod waits, or what it holds',
    notes: 'For a pod that does not exist, it looks for why it was fenced or never made.',
    examples: ['why db-1', 'why pod/db-1 -n shop -o json'],
  })
    .argument('<POD>')
    .action((pod: string, flags: ClusterFlags) =>
      inCluster(flags, async (session) => (await import('./why.ts')).why(session, pod)),
    );
  clusterCommand(program, {
    name: 'inspect',
    description: 'print the value at a dotted path',
    notes: INSPECT_NOTES,
    examples: [
      'inspect locks.data.status.token',
      'inspect locks.data.status.waiters.-1.pod',
      "inspect 'pods.(locks.data.status.holders.0.pod).status.podIP'",
      'inspect holders.0.node -f shown.json',
    ],
  })
    .argument('<DOTTED.PATH>')
    .option('-f, --filename <file>', 'look in this JSON or YAML file instead; - is the input')
    .option('--keys-from <file>', 'look up the paths in parentheses in this file')
    .action(async (path: string, flags: InspectFlags) =>
      (await import('./inspect.ts')).inspect(path, flags),
    );
}

export function addClusterCommands(program: Command): void {
  addLookingCommands(program);
  clusterCommand(program, {
    name: 'doctor',
    description: 'check the install and each node, or what a claim can do',
    notes: DOCTOR_NOTES,
    examples: ['doctor', 'doctor --claim data -n shop', 'doctor --claim data --nodes node1,node2'],
  })
    .option('--claim <claim>', 'test its locks and direct I/O from two nodes, and give settings')
    .option('--nodes <nodes>', 'the two nodes for that, with a comma (default: any two)')
    .option('--image <image>', "disklock's image (default: the sidecar's)")
    .option('--run-as <uid>', 'the user that writes on the claim (default: root, as on a node)')
    .option('--timeout <duration>', 'how long its pods may take', '2m')
    .option('--wait <duration>', 'check the install again until it passes, for this long')
    .option('-y, --yes', 'do not ask before testing a claim that is in use')
    .action((flags: DoctorFlags) =>
      inCluster(flags, async (it) => (await import('./doctor/doctor.ts')).doctor(it, flags)),
    );
}
