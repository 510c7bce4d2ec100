import { join } from 'node:path';
import { inject } from 'vitest';
import type { Cluster } from '../cluster/cluster.ts';

/** Gives the environment in which kubectl finds the plugin. */
export function useKubectlPlugin(): (cluster: Cluster) => Record<string, string> {
  const bin = join(inject('builtPackage'), 'bin');
  return ({ env }) => ({ ...env, PATH: `${bin}:${env.PATH}` });
}
