import { test as base, inject } from 'vitest';
import type { Cluster } from '../../cluster/cluster.ts';
import { openCluster } from '../../cluster/lifecycle.ts';
import { UnavailableError } from '../../cluster/packages.ts';
import type { NetworkVolume } from '../../cluster/provider.ts';
import { untilServing } from './health.ts';
import { Space } from './space.ts';

type Fixtures = {
  cluster: Cluster;
  /** A namespace of the test's own. */
  space: Space;
  /** Makes more of them. */
  newSpace: () => Promise<Space>;
  /** Its links are healed after the test. */
  gluster: NetworkVolume;
};

/**
 * Tests that keep to their own namespace use `test.concurrent`, with the `expect` of their context.
 * A test that disturbs a node or a shared component uses plain `test`, and puts it back.
 */
export const test = base.extend<Fixtures>({
  cluster: async ({ skip }, use) => {
    const provided = inject('cluster');
    if ('unavailable' in provided) return skip(provided.unavailable);
    const cluster = openCluster(provided.name);
    // What an earlier test put back may not be at work yet.
    await untilServing(cluster);
    await use(cluster);
  },
  newSpace: async ({ cluster, task }, use) => {
    const spaces: Space[] = [];
    await use(async () => {
      const space = await Space.create(cluster);
      spaces.push(space);
      return space;
    });
    for (const space of spaces) {
      if (task.result?.errors?.length) console.error(`${task.name}\n${await space.describe()}`);
      await space.remove();
    }
  },
  space: async ({ newSpace }, use) => use(await newSpace()),
  gluster: async ({ cluster, skip }, use) => {
    const volume = await cluster.gluster().catch((error: unknown) => {
      if (error instanceof UnavailableError) skip(error.message);
      throw error;
    });
    await use(volume);
    for (const node of cluster.nodes) await volume.link(node).heal();
  },
});
