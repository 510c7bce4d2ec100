import * as z from 'zod';
import { Client } from '../../kube/client.ts';
import { defaultNamespace, loadConfig } from '../../kube/config.ts';
import { claims, diskLocks, namespaces, type Resource } from '../../kube/resources.ts';
import type { ClusterFlags } from './command.ts';
import { Meta, pods } from './views.ts';

/** A person is waiting at a prompt. */
const TIMEOUT_MS = 3_000;

const KINDS = new Map<string, Resource<unknown>>([
  ['POD', pods],
  ['FROM', pods],
  ['TO', pods],
  ['LOCK', diskLocks],
  ['PATH|LOCK', diskLocks],
  ['claim', claims],
  ['namespace', namespaces],
]);

/** What can stand for an argument or an option's value of this name. Never rejects. */
export async function names(slot: string, flags: ClusterFlags): Promise<string[]> {
  const kind = KINDS.get(slot);
  let client: Client | undefined;
  try {
    if (slot === 'context') {
      const { contexts } = loadConfig(process.env, { kubeconfig: flags.kubeconfig });
      // A shell puts the word on the command line as it is.
      return contexts.map(({ name }) => name).filter((name) => /^[\w.:/@+-]+$/.test(name));
    }
    if (kind === undefined) return [];
    const config = loadConfig(process.env, flags);
    const namespace = flags.namespace ?? defaultNamespace(config);
    const schema = z.object({ metadata: Meta }).transform(({ metadata }) => metadata.name);
    client = new Client(config, TIMEOUT_MS);
    return await client.all({ ...kind, schema }, kind === namespaces ? {} : { namespace });
  } catch {
    return [];
  } finally {
    client?.close();
  }
}
