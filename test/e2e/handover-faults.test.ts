// Stops a handover at each step, breaks something, and lets it go on.
import { SYSTEM_NAMESPACE } from '../cluster/cluster.ts';
import { pathOf } from '../cluster/api.ts';
import { test } from './support/fixtures.ts';
import { operators } from './support/health.ts';
import {
  daemonPid,
  processesOf,
  readySidecar,
  sidecarProcesses,
  signal,
} from './support/node-probes.ts';
import { Stage } from './support/stage.ts';

const DRIVERS = ['fcntl', 'lease'];
const STEPS = ['Pending', 'Prepared', 'Released', 'Stopping'];
/** Otherwise the drivers take turns, and the outages of our own parts strike together. */
const IS_THOROUGH = Boolean(process.env.DISKLOCK_THOROUGH);
const TIMEOUT = { timeout: IS_THOROUGH ? 900_000 : 400_000 };

let turn = 0;
const driversFor = () => (IS_THOROUGH ? DRIVERS : [DRIVERS[turn++ % 2]]);
function casesOf(steps = STEPS) {
  const cases = steps.flatMap((step) => driversFor().map((driver) => ({ step, driver })));
  if (steps.length % 2 === 0) turn++;
  return cases;
}

/** Keeps a pod that has passed its gate from starting. */
const slowStart = (image, claim) => ({
  spec: {
    initContainers: [
      {
        name: 'prepare',
        image,
        imagePullPolicy: 'Never',
        command: ['sh', '-c', 'trap exit TERM; while [ -e /data/b.start ]; do sleep 0.2; done'],
        volumeMounts: [{ name: claim, mountPath: '/data' }],
      },
    ],
  },
});

/** A pair, with a third pod that waits on `spare`. */
async function cast({ cluster, space }, { step, driver }, { name, node, spare, on }) {
  const lock = `${name}-${step}-${driver}`.toLowerCase();
  const spec = { driver, failoverAfter: on ? '15s' : '30s', takeover: 'Always' };
  const stage = await Stage.create({ cluster, space }, lock, spec, on);
  // A source that is held back must outlast the test's own delays.
  const patient = { spec: { terminationGracePeriodSeconds: 600 } };
  await stage.startPair(
    node,
    patient,
    step === 'Pending' ? slowStart(cluster.testImage, 'data') : {},
  );
  await stage.startThird(spare);
  return { stage, step };
}

/** Brings a handover to the step, and gives the function that lets it go on. */
async function stopAt({ stage, step }, timeout = '3m') {
  const [role, held, sign] = {
    Pending: ['b', 'start', 'TargetStarting'],
    Prepared: ['a', 'release', 'Prepared'],
    Released: ['b', 'acquire', 'Released'],
    Stopping: ['a', 'stop', 'SourceStopping'],
  }[step];
  const goOn = stage.holdBack(role, held);
  await stage.handOver('a', 'b', { mode: step === 'Stopping' ? 'Cold' : 'Live', timeout });
  const reached = await stage.reaches(sign);
  if (reached !== sign) throw new Error(`${stage.lock} is ${reached} before ${sign}.`);
  return goOn;
}

/** Whatever happened: nobody overlapped, and the lock still moves. */
async function isSound(expect, { stage }) {
  await stage.remove('a', 'b');
  await stage.writes('third');
  await stage.remove('third');
  expect([stage.lock, stage.witness.problems()]).toEqual([stage.lock, []]);
}

test.concurrent.for(
  ['source', 'target'].flatMap((victim) => casesOf().map((it) => ({ victim, ...it }))),
)(
  '$driver: the $victim dies while it is $step',
  async ({ victim, ...which }, { cluster, space, expect }) => {
    const [node, spare] = cluster.nodes;
    const play = await cast({ cluster, space }, which, { name: victim, node, spare });
    const { stage, step } = play;
    const goOn = await stopAt(play);
    const role = victim === 'source' ? 'a' : 'b';
    await space.delete(stage.podName(role), { force: true });
    const uid = (await stage.status())[victim].uid;
    const its = role === 'a' ? node : spare;
    await signal(its, 'KILL', ...(await processesOf(its, uid))).catch(() => undefined);
    if (victim === 'target') await stage.reaches('Failed');
    goOn();
    const outcome = victim === 'source' ? 'Succeeded Succeeded' : 'Failed TargetLost';
    expect(await stage.reaches()).toBe(outcome);
    if (victim === 'source') await stage.writes('b');
    else if (step !== 'Stopping') {
      await stage.writes('a');
      expect(stage.turns()).toEqual(step === 'Released' ? ['a', 'a'] : ['a']);
    }
    await isSound(expect, play);
  },
);

const OUTAGES = {
  async keeper(cluster, node) {
    await signal(node, 'KILL', await daemonPid(node, 'keeper'));
  },
  async sidecar(cluster, node) {
    const name = await readySidecar(cluster, node);
    await signal(node, 'KILL', ...(await sidecarProcesses(cluster, node)));
    // A new pod has no back-off.
    await cluster.api('DELETE', `${pathOf('pods', SYSTEM_NAMESPACE)}/${name}`);
  },
  async operator(cluster) {
    for (const { spec, status } of await operators(cluster)) {
      const node = cluster.nodes.find(({ name }) => name === spec.nodeName);
      await signal(
        node,
        'KILL',
        ...(await processesOf(node, status.containerStatuses[0].containerID)),
      );
    }
  },
};

/** The same steps in both directions, so that a fault of one node meets sources and targets. */
function castBothWays(place, options) {
  const [first, second] = place.cluster.nodes;
  const ways = [
    ['out', first],
    ['in', second],
  ];
  return Promise.all(
    ways.flatMap(([name, node]) =>
      casesOf().map((it) => cast(place, it, { name, node, spare: second, ...options })),
    ),
  );
}

test.for(IS_THOROUGH ? Object.keys(OUTAGES) : [Object.keys(OUTAGES).join(', ')])(
  'a handover outlives the %s at each step',
  TIMEOUT,
  async (parts, { cluster, space, expect }) => {
    const [node] = cluster.nodes;
    const plays = await castBothWays({ cluster, space });
    const releases = await Promise.all(plays.map((play) => stopAt(play)));
    for (const part of parts.split(', ')) await OUTAGES[part](cluster, node);
    for (const goOn of releases) goOn();
    for (const { stage } of plays) {
      expect([stage.lock, await stage.reaches()]).toEqual([stage.lock, 'Succeeded Succeeded']);
      await stage.writes('b');
      expect([stage.lock, stage.turns()]).toEqual([stage.lock, ['a', 'b']]);
    }
    await Promise.all(plays.map((play) => isSound(expect, play)));
    await readySidecar(cluster, node);
  },
);

test('a node is cut off at each step', TIMEOUT, async ({ cluster, space, gluster, expect }) => {
  const [node] = cluster.nodes;
  const plays = await castBothWays({ cluster, space }, { on: gluster });
  const releases = await Promise.all(plays.map((play) => stopAt(play, '30s')));
  await node.network.cut();
  try {
    for (const goOn of releases) goOn();
    for (const { stage, step } of plays) {
      const outcome = await stage.reaches();
      // With the source cut off, the target and the third pod race for its lock.
      if (stage.lock.startsWith('out')) continue;
      expect([stage.lock, outcome]).toEqual([stage.lock, expect.stringMatching(/^Failed/)]);
      await stage.writes(step === 'Stopping' ? 'third' : 'a');
    }
  } finally {
    await node.network.heal();
    await cluster.nodesReady();
  }
  await Promise.all(plays.map((play) => isSound(expect, play)));
});
