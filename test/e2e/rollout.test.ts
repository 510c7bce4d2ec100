import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { until } from '../cluster/exec.ts';
import { fromExample } from './support/examples.ts';
import { test } from './support/fixtures.ts';
import { deploymentOf, tokenOf } from './support/manifests.ts';

const DRIVERS = ['fcntl', 'lease'];
const ROLLOUTS = 10;

const onNode = ({ name }) => ({ nodeSelector: { 'kubernetes.io/hostname': name } });

function rollOut(space, name, spec) {
  const patch = JSON.stringify({ spec: { template: { spec } } });
  return space.kubectl(['patch', `deployment/${name}`, `--patch=${patch}`]);
}

/** A Deployment with the default strategy, whose pod is slow to stop. */
async function deploy({ cluster, space }, spec) {
  const disk = await space.disk('data', spec);
  const writer = { token: tokenOf('data'), linesAfterTerm: 10 };
  await space.apply(deploymentOf(space.writerPod('app', { node: cluster.nodes[0], writer })));
  return { disk, first: await disk.writerAt(0) };
}

const eventsIn = (space) => space.kubectl(['events']);

test.concurrent.for(DRIVERS)(
  '%s: a Deployment goes through a rollout, a bad one and an undo',
  async (driver, { cluster, space, expect }) => {
    const { disk } = await deploy({ cluster, space }, { driver });
    const settles = () => space.kubectl(['rollout', 'status', 'deployment/app', '--timeout=2m']);
    await rollOut(space, 'app', onNode(cluster.nodes[1]));
    const second = await disk.writerAt(1);
    await settles();

    await rollOut(space, 'app', {
      containers: [{ name: 'writer', image: 'localhost/no-such-image' }],
    });
    await expect.poll(() => eventsIn(space)).toMatch(/ImageUnavailable.*no-such-image.*runs on/);
    await disk.writes(second, 10);
    await space.kubectl(['rollout', 'undo', 'deployment/app']);
    await settles();
    expect(disk.writers()).toHaveLength(2);

    // This one gets the lock, and crashes. The undo must take the lock from it.
    await rollOut(space, 'app', { containers: [{ name: 'writer', command: ['false'] }] });
    await expect.poll(() => space.pod(second)).toBeUndefined();
    await space.kubectl(['rollout', 'undo', 'deployment/app']);
    await disk.writes(await disk.writerAt(2));
    await settles();
    expect([disk.writers().length, disk.problems()]).toEqual([3, []]);
  },
);

test.concurrent('a disruption budget holds the handover back, and an event says so', async ({
  cluster,
  space,
  expect,
}) => {
  const { disk, first } = await deploy({ cluster, space }, {});
  await space.kubectl(['create', 'pdb', 'app', '--selector=app=app', '--min-available=1']);
  await space.kubectl(['rollout', 'restart', 'deployment/app']);
  await expect.poll(() => eventsIn(space)).toMatch(/EvictionRefused.*PodDisruptionBudget/);
  await disk.writes(first, 20);
  expect(disk.writers()).toEqual([first]);
  await space.kubectl(['delete', 'pdb', 'app']);
  await disk.writes(await disk.writerAt(1));
  expect(disk.problems()).toEqual([]);
});

test.concurrent('with rollout: Wait, an event names the holder and suggests Recreate', async ({
  cluster,
  space,
  expect,
}) => {
  const { disk, first } = await deploy({ cluster, space }, { rollout: 'Wait' });
  await space.kubectl(['rollout', 'restart', 'deployment/app']);
  await expect
    .poll(() => space.events('app'))
    .toMatch(new RegExp(`RolloutStalled.*${first}.*Recreate`));
  await disk.writes(first, 20);
  expect(disk.writers()).toEqual([first]);
  await space.kubectl([
    'patch',
    'disklock/data',
    '--type=merge',
    '--patch={"spec":{"rollout":"Handover"}}',
  ]);
  await disk.writes(await disk.writerAt(1));
  expect(disk.problems()).toEqual([]);
});

/** Posts to the address in /data/address, and notes each answer. */
const LOAD = `
  process.on('SIGTERM', () => process.exit());
  (async () => {
    for (let n = 1; ; n++) {
      try {
        const url = 'http://' + fs.readFileSync('/data/address') + ':8080';
        const options = { method: 'POST', body: 'note ' + n, signal: AbortSignal.timeout(2000) };
        const id = Number(await (await fetch(url, options)).text());
        fs.appendFileSync('/data/acknowledged', id + ' note ' + n + '\\n');
      } catch {}
      await timers.promises.setTimeout(25);
    }
  })();`;

test.concurrent.for(DRIVERS)(
  `%s: SQLite loses nothing in ${ROLLOUTS} rollouts between nodes`,
  { timeout: 400_000 },
  async (driver, { cluster, space, expect }) => {
    const [disk, load] = await Promise.all([space.disk('notes', { driver }), space.volume('load')]);
    const [deployment] = fromExample('sqlite/notes.yaml', 'Deployment');
    Object.assign(deployment.spec.template.spec, onNode(cluster.nodes[0]));
    await space.apply(deployment);
    await space.start('load', {
      locks: null,
      claim: 'load',
      container: { command: ['node', '--eval', LOAD] },
    });
    const file = (name) => join(load.folder, name);
    const acknowledged = () =>
      existsSync(file('acknowledged'))
        ? readFileSync(file('acknowledged'), 'utf8').split('\n').slice(0, -1)
        : [];

    for (let round = 0; round <= ROLLOUTS; round++) {
      const node = cluster.nodes[round % 2];
      if (round > 0) await rollOut(space, 'notes', onNode(node));
      const address = await until(`the service on ${node.name}`, async () => {
        const pods = await cluster.list('pods', space.namespace, 'app=notes');
        const isNew = ({ metadata, spec, status }) =>
          spec.nodeName === node.name &&
          !metadata.deletionTimestamp &&
          status.containerStatuses?.[0].ready;
        return pods.find(isNew)?.status.podIP;
      });
      writeFileSync(file('next'), address);
      renameSync(file('next'), file('address'));
      const goal = acknowledged().length + 20;
      await until('more notes', () => acknowledged().length >= goal);
    }
    await space.kubectl(['delete', 'deployment/notes', '--cascade=foreground']);

    using db = new DatabaseSync(join(disk.folder, 'notes.db'));
    expect(db.prepare('PRAGMA integrity_check').all()).toEqual([{ integrity_check: 'ok' }]);
    const stored = new Set(
      db
        .prepare("SELECT id || ' ' || body AS line FROM notes")
        .all()
        .map(({ line }) => line),
    );
    expect(acknowledged().filter((it) => !stored.has(it))).toEqual([]);
  },
);
