// Loaded by every command, so it imports nothing heavy: the Kubernetes client comes with a session.
import type { Command } from 'commander';
import { type ClusterFlags, FORMATS } from './flags.ts';
import type { Session } from './session.ts';

export { type ClusterFlags, FORMATS, type Format, formatOf } from './flags.ts';

export type Usage = Readonly<{
  name: string;
  description: string;
  notes?: string;
  /** Each without the program's name, as in `status -A`. */
  examples: readonly string[];
}>;

export function withClusterOptions(command: Command): Command {
  return command
    .option('-n, --namespace <namespace>', "the namespace (default: the context's)")
    .option('--context <context>', 'the kubeconfig context to use')
    .option('--kubeconfig <file>', 'the kubeconfig file to use')
    .option('-o, --output <format>', `one of: ${FORMATS.join(', ')}`)
    .option('--json', 'the same as -o json');
}

/** Registers a command with kubectl's flags. The caller adds its arguments and its action. */
export function clusterCommand(program: Command, usage: Usage): Command {
  const examples = usage.examples.map((it) => `  kubectl disklock ${it}`).join('\n');
  return withClusterOptions(program.command(usage.name))
    .helpGroup('In a cluster:')
    .description(usage.description)
    .addHelpText('after', `${usage.notes ? `\n${usage.notes}\n` : ''}\nExamples:\n${examples}`);
}

const TAKES_VALUE = /^(-n|--namespace|--context|--kubeconfig|-o|--output)$/;

/** kubectl takes its flags before the command too, and `-n=shop` for `-n shop`. */
export function asKubectlReads(words: readonly string[]): string[] {
  const end = words.includes('--') ? words.indexOf('--') : words.length;
  const split = words.flatMap((it, i) => (i < end && /^(-[nof])=(.*)$/s.exec(it)?.slice(1)) || it);
  let at = 0;
  while (split[at]?.startsWith('-')) at += TAKES_VALUE.test(split[at] ?? '') ? 2 : 1;
  return [...split.slice(at, at + 1), ...split.slice(0, at), ...split.slice(at + 1)];
}

/** The body of a cluster command's action. `work` returns the exit status. */
export async function inCluster(
  flags: ClusterFlags,
  work: (session: Session) => Promise<number>,
): Promise<void> {
  const session = new (await import('./session.ts')).Session(flags);
  try {
    process.exitCode = await work(session);
  } catch (error) {
    throw session.explain(error);
  } finally {
    session.client.close();
  }
}
