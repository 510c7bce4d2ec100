// The example's StatefulSet, with a client that notes every commit that the server acknowledged.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { until } from '../cluster/exec.ts';
import { REPOSITORY } from '../cluster/paths.ts';
import { test } from './support/fixtures.ts';
import { processesOf, readySidecar } from './support/node-probes.ts';

const POD = 'postgres-0';
const PSQL = ['psql', '--host=127.0.0.1', '--username=postgres', '--quiet', '-At'];

/** psql prints a row only once its commit is acknowledged. Each pod writes under its UID. */
const CLIENT = `until pg_isready --quiet --host=127.0.0.1; do sleep 0.5; done
{
  echo 'create table if not exists commits (line text);'
  n=1
  while echo "insert into commits values ('$POD_UID $n') returning line;"; do
    n=$((n + 1)); sleep 0.1
  done
} | ${PSQL.join(' ')} --set=ON_ERROR_STOP=1 >>/acknowledged/log`;

async function startServer(space, node, lock, on) {
  const example = readFileSync(join(REPOSITORY, 'examples/postgres/postgres.yaml'), 'utf8');
  const objects = parseAllDocuments(example).map((document) => document.toJS());
  const set = objects.find(({ kind }) => kind === 'StatefulSet');
  const { spec } = set.spec.template;
  set.spec.updateStrategy = { type: 'OnDelete' };
  spec.terminationGracePeriodSeconds = 5;
  spec.volumes = [{ name: 'acknowledged', persistentVolumeClaim: { claimName: 'acknowledged' } }];
  // Only the empty database goes unsynced. A thousand fsyncs take long on a network volume.
  spec.containers[0].env.push({ name: 'POSTGRES_INITDB_ARGS', value: '--no-sync' });
  spec.containers.push({
    name: 'client',
    image: spec.containers[0].image,
    command: ['sh', '-c', CLIENT],
    env: [{ name: 'POD_UID', valueFrom: { fieldRef: { fieldPath: 'metadata.uid' } } }],
    volumeMounts: [{ name: 'acknowledged', mountPath: '/acknowledged' }],
  });
  const placeOn = ({ name }) => {
    spec.nodeSelector = { 'kubernetes.io/hostname': name };
    return space.apply(...objects);
  };
  await space.disk(`data-${POD}`, lock, { on });
  const log = await space.volume('acknowledged');
  await placeOn(node);
  return {
    log,
    /** Gives the UID of the pod that takes its place. */
    async forceDelete(next) {
      const old = await space.uidOf(POD);
      await placeOn(next);
      await until('the new template to be seen', async () => {
        const { metadata, status } = JSON.parse(
          await space.kubectl(['get', 'sts/postgres', '-ojson']),
        );
        return status.observedGeneration === metadata.generation;
      });
      await space.delete(POD, { force: true });
      return until('its successor', async () => {
        const uid = await space.uidOf(POD);
        return uid !== old && uid;
      });
    },
    async lostCommits() {
      const acknowledged = readFileSync(join(log.folder, 'log'), 'utf8').split('\n').slice(0, -1);
      const query = ['exec', POD, '--container=postgres', '--', ...PSQL, '--command=table commits'];
      const rows = new Set((await space.kubectl(query)).split('\n'));
      return acknowledged.filter((line) => !rows.has(line));
    },
  };
}

test('PostgreSQL loses no commit to a force delete or a partition, and without the lock it does', async ({
  cluster,
  newSpace,
  gluster,
  expect,
}) => {
  const [near, far] = cluster.nodes;
  const [space, controlSpace] = await Promise.all([
    newSpace(),
    newSpace(),
    cluster.loadExample('postgres'),
  ]);
  const [server, control] = await Promise.all([
    startServer(space, far, { failoverAfter: '15s' }, gluster),
    startServer(controlSpace, far, { driver: 'nop' }),
  ]);
  const [first, controlFirst] = await Promise.all([
    server.log.writerAt(0),
    control.log.writerAt(0),
  ]);

  // People force a deletion when a node does not answer, and then nothing stops the old server.
  await far.kubelet.stop();
  let second;
  try {
    const successors = await Promise.all([server.forceDelete(near), control.forceDelete(near)]);
    second = successors[0];
    await control.log.writes(successors[1]);
    await control.log.writes(controlFirst);
    expect(await control.lostCommits()).not.toEqual([]);
    await controlSpace.kubectl(['delete', 'statefulset/postgres', '--wait=false']);

    await space.waits(POD);
    await server.log.writes(first, 10);
    expect(server.log.writers()).toEqual([first]);

    await far.network.cut();
    try {
      await server.log.writes(second, 10);
      expect(await server.lostCommits()).toEqual([]);
    } finally {
      await far.network.heal();
    }
    // Its kubelet is still down, so this is the fence's doing.
    await expect.poll(() => processesOf(far, first)).toEqual([]);
  } finally {
    await far.kubelet.start();
    await cluster.nodesReady();
    await readySidecar(cluster, far);
  }

  // This one reads the disk anew, and would find whatever the first had sent late.
  const third = await server.forceDelete(far);
  await server.log.writes(third, 10);
  expect(await server.lostCommits()).toEqual([]);
  expect(server.log.writers()).toEqual([first, second, third]);
  expect(server.log.problems()).toEqual([]);
}, 400_000);
