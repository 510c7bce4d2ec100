import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { KubeConfig } from '@kubernetes/client-node';
import { InputError, printable, quote } from '../crds/input-error.ts';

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
  if (config.getCurrentCluster() === null) {
    const known = printable(config.contexts.map((it) => it.name).join(', '), 400) || 'none';
    const problem = `The kubeconfig has no cluster for the context ${quote(config.currentContext)}.`;
    throw new InputError(problem, `Pass --context with one of: ${known}.`);
  }
  return config;
}

export function defaultNamespace(config: KubeConfig): string {
  return config.getContextObject(config.currentContext)?.namespace ?? 'default';
}

function defaultFiles(env: NodeJS.ProcessEnv): string[] {
  const listed = env['KUBECONFIG']?.split(delimiter).filter((file) => file !== '') ?? [];
  const files = listed.length > 0 ? listed : [join(env['HOME'] ?? homedir(), '.kube', 'config')];
  return files.filter((file) => existsSync(file));
}

function readConfig(file: string): KubeConfig {
  const config = new KubeConfig();
  try {
    const bytes = readFileSync(file);
    // PowerShell's ">" saves UTF-16.
    const encoding = bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : 'utf-8';
    const text = new TextDecoder(encoding).decode(bytes);
    if (text.trim() !== '') config.loadFromString(text);
  } catch (error) {
    // A parser's later lines quote the file, which holds credentials.
    const cause = (error instanceof Error ? error.message : String(error)).split('\n')[0] ?? '';
    const problem = `Cannot read the kubeconfig ${printable(file, 400)}: ${printable(cause, 200)}.`;
    throw new InputError(problem, 'Check it with "kubectl config view".');
  }
  config.makePathsAbsolute(dirname(resolve(file)));
  return config;
}
