// Every folder of examples/ is applied as its comments say, each in a namespace of its own.
import { readdirSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { REPOSITORY } from '../cluster/paths.ts';
import { EXAMPLE_IMAGES } from '../cluster/provider.ts';
import { offerSharedVolumes } from '../cluster/volumes.ts';
import { Disk } from './support/disk.ts';
import { test } from './support/fixtures.ts';

const EXAMPLES = join(REPOSITORY, 'examples');
const manifests = readdirSync(EXAMPLES, { recursive: true }).filter((it) => /\.ya?ml$/.test(it));
const folders = [...new Set(manifests.map(dirname))];

const takeTurns = ({ space, expect }, lock) =>
  expect
    .poll(() => space.status(lock), { timeout: 120_000 })
    .toMatchObject({ phase: 'Held', holders: [{ mode: 'exclusive' }], waiterCount: 1 });

/** What must follow. An example that is not listed here is run by a test of its own. */
const OUTCOMES = {
  '.': async ({ cluster, space, expect }) => {
    await takeTurns({ space, expect }, 'data');
    const claim = await cluster.get('persistentvolumeclaims', 'data', space.namespace);
    const disk = new Disk(join(cluster.shared, claim.spec.volumeName));
    await disk.writes(await disk.writerAt(0));
    expect([disk.writers().length, disk.problems()]).toEqual([1, []]);
  },
  qemu: (context) => takeTurns(context, 'guest'),
  sqlite: async ({ space }) =>
    space.kubectl(['rollout', 'status', 'deployment/notes', '--timeout=2m']),
  lockspace: (context) => takeTurns(context, 'reports'),
  postgres: async ({ space, expect }) => {
    const ready = async () => (await space.pod('postgres-0'))?.status?.containerStatuses?.[0].ready;
    await expect.poll(ready, { timeout: 120_000 }).toBe(true);
    await expect.poll(() => space.status('data-postgres-0')).toMatchObject({ phase: 'Held' });
    const list = ['exec', 'postgres-0', '--', 'ls', '-A', '/var/lib/postgresql/data'];
    expect(await space.kubectl(list)).toBe('.disklock\npgdata\n');
  },
};

test.concurrent.for(folders)(
  'kubectl apply -f examples/%s',
  async (folder, { cluster, space, expect }) => {
    if (folder in EXAMPLE_IMAGES) await cluster.loadExample(folder);
    await offerSharedVolumes(cluster, space.namespace, 2);
    // Unlike --namespace, a context's namespace lets a manifest name another.
    const kubeconfig = join(space.folder, 'kubeconfig');
    await copyFile(cluster.env.KUBECONFIG, kubeconfig);
    const kubectl = (...args) => cluster.tryKubectl([`--kubeconfig=${kubeconfig}`, ...args]);
    await kubectl('config', 'set-context', '--current', `--namespace=${space.namespace}`);
    const files = `--filename=${join(EXAMPLES, folder)}`;
    try {
      expect(await kubectl('apply', files)).toMatchObject({ code: 0, stderr: '' });
      await OUTCOMES[folder]?.({ cluster, space, expect });
    } finally {
      await kubectl('delete', '--wait=false', files);
    }
  },
);
