import { InputError, quote } from '../../crds/input-error.ts';
import { hasCode } from '../../kube/api-error.ts';
import { Client } from '../../kube/client.ts';
import { defaultNamespace, loadConfig } from '../../kube/config.ts';
import type { Ref, Resource } from '../../kube/resources.ts';
import { messageOf } from '../../locks/system-error.ts';
import { confirm } from '../confirm.ts';
import { ClusterError } from '../exit.ts';
import { type ClusterFlags, type Format, formatOf } from './flags.ts';
import { type Line, printAs } from './output.ts';

const NAME = /^[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?$/;

/** One command's connection to a cluster, and its way to the user. */
export class Session {
  readonly client: Client;
  readonly namespace: string;
  readonly format: Format;
  readonly #server: string;
  readonly #yes: boolean;

  constructor(flags: ClusterFlags, env: NodeJS.ProcessEnv = process.env) {
    this.format = formatOf(flags);
    const config = loadConfig(env, flags);
    const namespace = flags.namespace?.trim();
    this.namespace = namespace ? parseName('namespace', namespace) : defaultNamespace(config);
    this.#server = config.getCurrentCluster()?.server ?? '';
    this.#yes = flags.yes ?? false;
    this.client = new Client(config);
  }

  /** Prints `value` for `-o json` and `-o yaml`, and else the lines. All are made safe to print. */
  show(value: unknown, lines: readonly Line[]): void {
    printAs(this.format, value, lines);
  }

  /** True with `--yes`. Without a terminal it refuses, since nobody could be asked. */
  async confirm(question: string): Promise<boolean> {
    if (this.#yes) return true;
    if (process.stdin.isTTY) return confirm(question);
    const problem = `There is no terminal on which to ask: ${question}`;
    throw new InputError(problem, 'To agree, pass --yes.');
  }

  /** Reads a name as typed, also as `kubectl get -o name` prints it: `pod/db-0`. */
  refOf(resource: Resource<unknown>, text: string): Ref {
    const kinds = `${resource.kind.toLowerCase()}|${resource.plural}|po|pvc|dlock`;
    const name = text.trim().replace(new RegExp(`^(${kinds})(\\.disklock\\.io)?/`, 'i'), '');
    return { namespace: this.namespace, name: parseName(resource.kind, name) };
  }

  /** The namespaced object that the user named. Throws an InputError if there is none. */
  async find<T>(resource: Resource<T>, text: string): Promise<T> {
    const ref = this.refOf(resource, text);
    const object = await this.client.get(resource, ref);
    if (object !== undefined) return object;
    throw new InputError(
      `There is no ${resource.kind} ${quote(ref.name)} in the namespace ${quote(this.namespace)}.`,
      `Find it with "kubectl get ${resource.plural} -A", and pass -n.`,
    );
  }

  /** Adds the remedy to a failure of the cluster or of the way there. */
  explain(error: unknown): unknown {
    if (error instanceof InputError || error instanceof ClusterError) return error;
    const cause = messageOf(error).replace(/\.$/, '');
    if (hasCode(error, 401)) return new ClusterError(`${cause}.`, 'Log in to the cluster again.');
    if (hasCode(error, 403)) {
      return new ClusterError(`${cause}.`, 'See your rights with "kubectl auth can-i --list".');
    }
    if (hasCode(error, 404)) {
      return new ClusterError(`${cause}.`, 'Check the install with "kubectl disklock doctor".');
    }
    if (hasCode(error, 400, 422)) return new InputError(`${cause}.`, 'Nothing was changed.');
    if (error instanceof TypeError && !('code' in error)) return error;
    return new ClusterError(
      `Cannot use the cluster at ${this.#server}: ${cause}.`,
      'Check it with "kubectl cluster-info".',
    );
  }
}

export function parseName(kind: string, text: string): string {
  const name = text.toLowerCase();
  if (NAME.test(name)) return name;
  const remedy = 'A name has letters, digits, "-" and "."; give a namespace with -n.';
  throw new InputError(`${quote(text)} is not the name of a ${kind}.`, remedy);
}
