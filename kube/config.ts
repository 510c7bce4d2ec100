import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { KubeConfig, loadYaml } from '@kubernetes/client-node';
import * as z from 'zod';
import { InputError, printable, quote } from '../crds/input-error.ts';
import { readTextFile } from './text-file.ts';

export type ConfigChoice = Readonly<{
  kubeconfig?: string | undefined;
  context?: string | undefined;
}>;

/**
 * Finds the cluster as kubectl does: the named file, KUBECONFIG, ~/.kube/config, then the pod's
 * service account. The library's own search ends by guessing localhost:8080; this one throws.
 */
export function loadConfig(env: NodeJS.ProcessEnv, choice: ConfigChoice = {}): KubeConfig {
  const config = new KubeConfig();
  const files = choice.kubeconfig === undefined ? defaultFiles(env) : [choice.kubeconfig];
  if (files.length > 0) {
    // Lookups return the first entry of a name, which is kubectl's rule for merging.
    const parts = files.map(readConfig);
    config.loadFromOptions({
      clusters: parts.flatMap((part) => part.clusters),
      users: parts.flatMap((part) => part.users),
      contexts: parts.flatMap((part) => part.contexts),
      currentContext: parts.find((part) => part.currentContext)?.currentContext ?? '',
    });
  } else if (env['KUBERNETES_SERVICE_HOST'] !== undefined) {
    config.loadFromCluster();
  } else {
    throw new InputError('No kubeconfig was found.', 'Set KUBECONFIG or pass --kubeconfig.');
  }
  if (choice.context !== undefined) config.setCurrentContext(choice.context);
  if (config.getCurrentCluster() === null) throw noCluster(config);
  if (files.length > 0) inlineFiles(config);
  return config;
}

function noCluster({ contexts, currentContext }: KubeConfig): InputError {
  const check = 'Check it with "kubectl config view".';
  if (contexts.length === 0) return new InputError('The kubeconfig has no context.', check);
  const chosen = contexts.find(({ name }) => name === currentContext);
  if (chosen) {
    const problem = `The kubeconfig has no cluster ${quote(chosen.cluster)}, which its context ${quote(chosen.name)} names.`;
    return new InputError(problem, check);
  }
  const known = printable(contexts.map((it) => it.name).join(', '), 400);
  const problem = `The kubeconfig has no ${currentContext ? `context ${quote(currentContext)}` : 'current context'}.`;
  return new InputError(problem, `Pass --context with one of: ${known}.`);
}

export function defaultNamespace(config: KubeConfig): string {
  return config.getContextObject(config.currentContext)?.namespace ?? 'default';
}

function defaultFiles(env: NodeJS.ProcessEnv): string[] {
  const listed = env['KUBECONFIG']?.split(delimiter).filter((file) => file !== '') ?? [];
  const files = listed.length > 0 ? listed : [join(env['HOME'] ?? homedir(), '.kube', 'config')];
  return files.filter((file) => existsSync(file));
}

/** Runs `read`, and names the file if it fails. */
function reading<T>(what: string, file: string, read: (text: string) => T): T {
  try {
    return read(readTextFile(file));
  } catch (error) {
    // A parser's later lines quote the file, which holds credentials.
    const cause = (error instanceof Error ? error.message : String(error)).split('\n')[0] ?? '';
    const problem = `Cannot read ${what} ${printable(file, 400)}: ${printable(cause, 200)}.`;
    throw new InputError(problem, 'Check it with "kubectl config view".');
  }
}

const TokenFiles = z.object({
  users: z
    .array(
      z.object({
        name: z.unknown(),
        user: z.object({ tokenFile: z.string().nullish() }).nullish(),
      }),
    )
    .nullish(),
});

function readConfig(file: string): KubeConfig {
  const config = new KubeConfig();
  const folder = dirname(resolve(file));
  reading('the kubeconfig', file, (text) => {
    if (text.trim() === '') return;
    config.loadFromString(text);
    // The library overlooks kubectl's tokenFile.
    const entries = TokenFiles.safeParse(loadYaml(text)).data?.users ?? [];
    config.users = config.users.map((user) => {
      const path = entries.find(({ name }) => name === user.name)?.user?.tokenFile;
      return path ? { ...user, tokenFile: resolve(folder, path) } : user;
    });
  });
  config.makePathsAbsolute(folder);
  return config;
}

/** The library would read the chosen context's files as raw bytes, whatever saved them. */
function inlineFiles(config: KubeConfig): void {
  const textOf = (file: string): string =>
    reading("the kubeconfig's file", file, (it) => it.trim());
  const dataOf = (file: string): string => Buffer.from(`${textOf(file)}\n`).toString('base64');
  const [cluster, user] = [config.getCurrentCluster(), config.getCurrentUser()];
  if (cluster?.caFile) Object.assign(cluster, { caData: dataOf(cluster.caFile), caFile: '' });
  if (user?.certFile) Object.assign(user, { certData: dataOf(user.certFile), certFile: '' });
  if (user?.keyFile) Object.assign(user, { keyData: dataOf(user.keyFile), keyFile: '' });
  if (user && 'tokenFile' in user && typeof user.tokenFile === 'string') {
    Object.assign(user, { token: textOf(user.tokenFile) });
  }
}
