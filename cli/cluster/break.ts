import { createInterface } from 'node:readline';
import type { DiskLock, Party } from '../../crds/disk-lock.ts';
import { InputError, printable, quote } from '../../crds/input-error.ts';
import { BREAK_ANNOTATION } from '../../crds/names.ts';
import { Client } from '../../kube/client.ts';
import { defaultNamespace, loadConfig } from '../../kube/config.ts';
import { diskLocks, keyOf, type Ref } from '../../kube/resources.ts';
import { EXIT } from '../exit.ts';
import { type ClusterFlags, formatOf } from './command.ts';
import { formatAs } from './output.ts';

export type BreakOptions = ClusterFlags & Readonly<{ lock: string }>;

export type Terminal = Readonly<{
  env: NodeJS.ProcessEnv;
  stdin: NodeJS.ReadableStream & { isTTY?: boolean };
  stdout: NodeJS.WritableStream;
  stderr: NodeJS.WritableStream;
}>;

type Outcome = Readonly<{ holders: Party[] }> &
  ({ kind: 'requested'; token: number } | { kind: 'free' } | { kind: 'declined' });

/** `disklock break LOCK` in a cluster. Prints its own result, and returns the exit status. */
export async function breakInCluster(
  options: BreakOptions,
  terminal: Terminal = process,
): Promise<number> {
  let client: Client | undefined;
  try {
    const format = formatOf(options);
    const config = loadConfig(terminal.env, options);
    const ref = {
      namespace: options.namespace?.trim() || defaultNamespace(config),
      // Also as `kubectl get -o name` prints it.
      name: options.lock
        .trim()
        .toLowerCase()
        .replace(/^(disklocks?|dlock)(\.disklock\.io)?\//, ''),
    };
    client = new Client(config);
    const outcome = await requestBreak(client, ref, options, terminal);
    terminal.stdout.write(
      formatAs(format, asValue(ref, outcome), asText(ref, outcome).split('\n')),
    );
    return outcome.kind === 'declined' ? EXIT.declined : EXIT.ok;
  } catch (error) {
    const cause = printable(error instanceof Error ? error.message : String(error), 2000);
    if (error instanceof InputError) {
      terminal.stderr.write(`disklock: ${cause}\n`);
      return EXIT.usage;
    }
    const remedy =
      'Check the connection and your rights with "kubectl auth can-i patch disklocks".';
    terminal.stderr.write(`disklock: Cannot request the break: ${cause}\n${remedy}\n`);
    return EXIT.cannotLock;
  } finally {
    client?.close();
  }
}

async function requestBreak(
  client: Client,
  ref: Ref,
  { yes }: BreakOptions,
  terminal: Terminal,
): Promise<Outcome> {
  const lock = await readLock(client, ref);
  const holders = lock.status?.holders ?? [];
  const tokens = holders.flatMap((holder) => holder.token ?? []);
  if (tokens.length === 0) return { kind: 'free', holders };
  if (!yes && !(await confirm(ref, holders, terminal))) return { kind: 'declined', holders };
  // The token pins the request to the holders that were shown, however long the answer took.
  const token = Math.max(...tokens);
  const metadata = { uid: lock.metadata.uid, annotations: { [BREAK_ANNOTATION]: String(token) } };
  await client.patch(diskLocks, ref, { type: 'merge', body: { metadata } });
  return { kind: 'requested', token, holders };
}

async function readLock(client: Client, ref: Ref): Promise<DiskLock> {
  const isName = /^[a-z0-9][-a-z0-9.]*$/.test(ref.name);
  const lock = isName ? await client.get(diskLocks, ref) : undefined;
  if (lock === undefined) {
    const problem = `There is no DiskLock ${quote(ref.name)} in the namespace ${quote(ref.namespace ?? '')}.`;
    throw new InputError(problem, 'Find it with "kubectl get disklocks -A", and pass -n.');
  }
  if (lock.status === undefined) {
    throw new Error('the DiskLock has no status. Is disklock-operator running?');
  }
  return lock;
}

async function confirm(ref: Ref, holders: Party[], { stdin, stderr }: Terminal): Promise<boolean> {
  if (!stdin.isTTY) {
    const problem = 'Breaking a lock needs a confirmation, and there is no terminal to ask on.';
    throw new InputError(problem, 'Pass --yes.');
  }
  stderr.write(
    `${keyOf(ref)} is held by ${describe(holders)}.\n` +
      'A live holder will be killed. A silent one will be replaced even if its node still has\n' +
      'writes pending, which can corrupt the volume: be sure that such a node is switched off.\n' +
      'Break the lock? [y/N] ',
  );
  for await (const answer of createInterface({ input: stdin }))
    return /^y(es)?$/i.test(answer.trim());
  return false;
}

function describe(holders: readonly Party[]): string {
  const each = holders.map(
    ({ pod, node, token }) => `${pod} on ${node} (token ${token ?? 'none'})`,
  );
  return printable(each.join(', '), 2000);
}

function asValue(ref: Ref, { kind, ...details }: Outcome): object {
  return { ...ref, requested: kind === 'requested', ...details };
}

function asText(ref: Ref, { kind, holders }: Outcome): string {
  switch (kind) {
    case 'requested':
      return `Asked to break ${keyOf(ref)}, held by ${describe(holders)}.\nFollow it with: kubectl get disklock ${ref.name} -n ${ref.namespace} --watch`;
    case 'free':
      return `${keyOf(ref)} has no known holder, so there is nothing to break. A holder outside the cluster shows once a pod waits for it.`;
    case 'declined':
      return 'Nothing was changed.';
  }
}
