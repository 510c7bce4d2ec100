import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll } from 'vitest';
import type { Cluster } from '../cluster/cluster.ts';
import { REPOSITORY } from '../cluster/paths.ts';
import { useBuiltCli } from './cli-host.ts';

/** Lays the package out as npm does. Gives the environment in which kubectl finds the plugin. */
export function useKubectlPlugin(): (cluster: Cluster) => Record<string, string> {
  const bin = join(useBuiltCli()[1] ?? '', '../../bin');
  beforeAll(() => {
    cpSync(join(REPOSITORY, 'bin'), bin, { recursive: true });
    symlinkSync('disklock', join(bin, 'kubectl-disklock'));
  });
  return ({ env }) => ({ ...env, PATH: `${bin}:${env.PATH}` });
}
