import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { progress } from '../../cluster/exec.ts';
import { clusterExists, createCluster, removeCluster } from '../../cluster/lifecycle.ts';
import { UnavailableError } from '../../cluster/packages.ts';
import { REPOSITORY } from '../../cluster/paths.ts';

declare module 'vitest' {
  interface ProvidedContext {
    cluster: { name: string } | { unavailable: string };
  }
}

/** Uses the cluster that DISKLOCK_CLUSTER names as it is, or makes one for this run. */
export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const chosen = process.env.DISKLOCK_CLUSTER?.trim();
  const name = chosen || 'e2e';
  project.provide('cluster', { name });
  if (chosen && clusterExists(name)) {
    progress(`Testing what is installed in "${name}". To update it: npm run cluster -- reload`);
    return () => Promise.resolve();
  }
  // A run that was killed may have left one behind.
  await removeCluster(name);
  // On Ctrl-C, Vitest exits without a teardown.
  process.once('exit', () => {
    if (!clusterExists(name)) return;
    spawnSync(process.execPath, [join(REPOSITORY, 'test/cluster/main.ts'), 'down'], {
      env: { ...process.env, DISKLOCK_CLUSTER: name },
      stdio: 'inherit',
    });
  });
  try {
    const cluster = await createCluster(name);
    await cluster.install();
  } catch (error) {
    await removeCluster(name);
    if (!(error instanceof UnavailableError)) throw error;
    progress(`Skipping the cluster tests. ${error.message}`);
    project.provide('cluster', { unavailable: error.message });
  }
  return () => removeCluster(name);
}
