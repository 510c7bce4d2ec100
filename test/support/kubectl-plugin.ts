import { join } from 'node:path';
import { inject } from 'vitest';
import type { Cluster } from '../cluster/cluster.ts';

/** The environment in which kubectl finds the plugin. */
export function pluginEnvOf({ env }: Cluster): Record<string, string> {
  return { ...env, PATH: `${join(inject('builtPackage'), 'bin')}:${env.PATH}` };
}
