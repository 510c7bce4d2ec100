// A real keeper, watchdog, gate, cgroups and mounts. The test plays the kubelet and the API server.
import { spawn, spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { KeeperClient } from '../locks/client/keeper-client.ts';
import { currentBoot } from '../locks/host.ts';
import { cgroupPaths } from '../locks/linux/cgroup.ts';
import { enclose, openEnclosure } from '../locks/linux/enclosure.ts';
import { LockedPod } from './locked-pod.ts';
import { NodeCgroups } from './node/cgroups.ts';
import { KubeletDirectory } from './node/kubelet-directory.ts';
import { Pod } from './pod.ts';
import { readSettings } from './settings.ts';

const GATE = 'disklock-gate';
const RUN = 'kubernetes.io~empty-dir/disklock-run';
const WAIT = `
  import { waitAtGate } from ${JSON.stringify(join(import.meta.dirname, 'gate/wait.ts'))};
  const print = console.log;
  const { kind } = await waitAtGate({ socketPath: 'sock', silenceMs: 1e6, print });
  print(kind);`;

/** A node is a mount namespace with a kubelet's directory, and a cgroup beneath the test's own. */
async function startNode(skip) {
  if (spawnSync('unshare', ['--mount', 'true']).status !== 0) skip('needs root, to make mounts');
  const folder = fs.mkdtempSync(join(tmpdir(), 'locked-pod-'));
  const init = spawn('unshare', ['--mount', 'sh', '-c', 'echo; exec cat']);
  await once(init.stdout, 'data');
  const enclosure = enclose(init.pid, `disklock-test-${init.pid}`);
  const sidecars = [];
  onTestFinished(async () => {
    for (const sidecar of sidecars) sidecar.stop();
    const all = openEnclosure(enclosure);
    await expect.poll(() => (all.kill(), all.state())).not.toBe('occupied');
    all.remove();
    fs.rmSync(folder, { recursive: true });
  });
  const main = enclosure.pids ? 'pids' : 'unified';
  if (!fs.existsSync(`${enclosure[main]}/pids.max`)) skip('needs the pids cgroup controller');
  const root = cgroupPaths(fs.readFileSync(`/proc/${init.pid}/cgroup`, 'utf8')).get(main);
  const nodeRoot = `/proc/${init.pid}/root`;
  const onNode = (script) =>
    spawnSync('nsenter', [`-t${init.pid}`, '-m', 'sh', '-ec', script]).status;
  const mountType = main === 'pids' ? 'cgroup cgroup pids' : 'cgroup2 cgroup2 rw';
  const cgroups = new NodeCgroups({
    nodeRoot: '',
    mountTable: `1 0 0:1 ${root} ${enclosure[main]} rw - ${mountType}`,
    ownCgroups: `1:${main === 'pids' ? main : ''}:${root}/kubepods/pod${randomUUID()}/sidecar`,
  });
  for (const it of ['data', 'real/pods']) fs.mkdirSync(join(folder, it), { recursive: true });
  fs.symlinkSync(join(folder, 'real'), join(folder, 'kubelet'));

  function addPod(name, { mode = 'exclusive', gate = GATE } = {}) {
    const uid = randomUUID();
    const home = join(folder, 'real/pods', uid);
    const cgroup = `${enclosure[main]}/kubepods/pod${uid}`;
    onNode(`mkdir -p ${home}/plugins/${RUN} ${home}/volumes/${RUN} ${cgroup}
      mount -t tmpfs tmpfs ${home}/volumes/${RUN}; touch ${home}/plugins/${RUN}/ready`);
    const metadata = {
      uid,
      name,
      namespace: 'ns',
      resourceVersion: '1',
      creationTimestamp: 'then',
    };
    const spec = { initContainers: [{ name: gate }], containers: [{ name: 'app' }] };
    const location = { directory: join(folder, 'data'), label: 'claim data' };
    const lock = { name: 'data', mode, location, driver: 'fcntl', failoverAfterMs: 30_000 };
    const plan = { kind: 'ready', locks: [{ ...lock, takeover: 'Safe', onLoss: 'Kill' }] };
    const run = (container, command, inCgroup = cgroup) => {
      const [own, log] = [`${inCgroup}/${randomUUID()}`, `${home}/containers/${container}/log`];
      const script = `mkdir -p ${own} ${log}; echo $$ >${own}/cgroup.procs
        mount --bind ${log} ${log}; cd ${home}/volumes/${RUN}; exec "$@"`;
      const argv = [`-t${init.pid}`, '-m', 'unshare', '-m', 'sh', '-ec', script, 'sh', ...command];
      const child = Object.assign(spawn('nsenter', argv), { said: '' });
      child.stdout.on('data', (text) => (child.said += text));
      onTestFinished(() => void child.kill('SIGKILL'));
      return child;
    };
    return {
      name: { uid, name, namespace: 'ns' },
      cgroup,
      wanted: { life: 'live', pod: Pod.parse({ metadata, spec }), plan, breaks: [] },
      gate: (container = GATE, inCgroup = cgroup) =>
        run(container, [process.execPath, '--input-type=module', '-e', WAIT], inCgroup),
      container: (container) => run(container, ['sh', '-c', 'echo up; exec cat']),
      file: (path) => `${nodeRoot}${home}/volumes/${RUN}/${path}`,
      /** As the kubelet does it. False while something keeps the volume busy. */
      tearDown: () => onNode(`rm -rf ${home}/plugins/${RUN}; umount ${home}/volumes/${RUN}`) === 0,
    };
  }

  function startSidecar(...pods) {
    const wake = (uid) => {
      const pod = pods.find((it) => it.name.uid === uid);
      if (timer) locked.get(pod)?.reconcile(pod.wanted);
    };
    const keeper = new KeeperClient({
      runDirectory: join(folder, 'run'),
      onStatus: ({ id }) => wake(id),
      place: (pid) => cgroups.place(pid),
    });
    const kubelet = new KubeletDirectory(nodeRoot, join(folder, 'kubelet'));
    const settings = readSettings({ DISKLOCK_NODE_NAME: 'node1', DISKLOCK_CUT_OFF: 'Never' });
    const [boot, log] = [currentBoot(['node1']), pino({ enabled: false })];
    const node = { settings, boot, keeper, cgroups, kubelet, log, wake, trouble: () => undefined };
    const locked = new Map(pods.map((pod) => [pod, new LockedPod(pod.name, node)]));
    let timer = setInterval(() => pods.forEach((pod) => wake(pod.name.uid)), 50);
    const stop = () => {
      clearInterval(timer);
      timer = undefined;
      for (const it of [...locked.values(), keeper, kubelet]) it.close();
    };
    sidecars.push({ stop });
    return { keeper, stop, report: (pod) => locked.get(pod).report };
  }
  return { addPod, startSidecar };
}

const says = (child, pattern) => expect.poll(() => child.said).toMatch(pattern);
const passes = (gate) => says(gate, /^held$/m);

test('a lock passes to the waiter only when the deleted holder has no process left', async ({
  skip,
}) => {
  const node = await startNode(skip);
  const [first, second] = [node.addPod('first'), node.addPod('second')];
  const sidecar = node.startSidecar(first, second);
  await passes(first.gate());
  const token = Number(fs.readFileSync(first.file('data/token'), 'utf8'));
  const app = first.container('app');
  await says(app, /up/);
  first.wanted.life = 'deleted';
  const gate = second.gate();
  await says(gate, /held by ns\/first on node1/);
  expect(sidecar.report(first).state).toBe('Held');
  expect(fs.existsSync(first.file('sock'))).toBe(true);

  app.kill();
  await passes(gate);
  expect(Number(fs.readFileSync(second.file('data/token'), 'utf8'))).toBeGreaterThan(token);
  expect(first.tearDown()).toBe(true);
});

test('a gate that goes ends its wait, and the next gate of that pod can win', async ({ skip }) => {
  const node = await startNode(skip);
  const [holder, waiter] = [node.addPod('holder'), node.addPod('waiter')];
  const { keeper } = node.startSidecar(holder, waiter);
  await passes(holder.gate());
  const gate = waiter.gate();
  await says(gate, /held by/);
  gate.kill();
  await expect.poll(() => keeper.statuses.has(waiter.name.uid)).toBe(false);
  holder.wanted.life = 'finished';
  await passes(waiter.gate());
});

test('with no API server, a later sidecar lets a holder in again and sees it end', async ({
  skip,
}) => {
  const node = await startNode(skip);
  const pod = node.addPod('pod');
  const first = node.startSidecar(pod);
  await passes(pod.gate());
  const token = fs.readFileSync(pod.file('data/token'), 'utf8');
  const app = pod.container('app');
  await says(app, /up/);
  first.stop();
  pod.wanted = { life: 'unknown', breaks: [] };
  const { keeper } = node.startSidecar(pod);
  await passes(pod.gate());
  expect(fs.readFileSync(pod.file('data/token'), 'utf8')).toBe(token);

  app.kill();
  await once(app, 'exit');
  expect(pod.tearDown(), 'our socket is what keeps the volume busy').toBe(false);
  await expect.poll(() => pod.tearDown()).toBe(true);
  await expect.poll(() => keeper.statuses.size).toBe(0);
});

test("only the pod's own gate container can ask", async ({ skip }) => {
  const node = await startNode(skip);
  const [pod, neighbour] = [node.addPod('pod'), node.addPod('neighbour')];
  const { keeper } = node.startSidecar(pod);
  await says(pod.gate('debugger'), /Only the container disklock-gate/);
  await says(pod.gate(GATE, neighbour.cgroup), /not in this pod's cgroup/);
  expect(keeper.statuses.size).toBe(0);
  await passes(pod.gate());
});

test('a container with no grant is fenced, and nothing else is', async ({ skip }) => {
  const node = await startNode(skip);
  const [holder, waiter, skipper] = ['holder', 'waiter', 'skipper'].map((it) => node.addPod(it));
  const reader = node.addPod('reader', { mode: 'readonly' });
  const older = node.addPod('older', { gate: 'setup' });
  const pods = [holder, waiter, reader, older, skipper];
  const first = node.startSidecar(...pods);
  await Promise.all([passes(holder.gate()), passes(reader.gate())]);
  const spared = [holder, reader, older].map((it) => it.container('app'));
  spared.push(waiter.container('debugger'), waiter.gate());
  await Promise.all(spared.map((it) => says(it, /up|held by/)));
  first.stop();

  const app = skipper.container('app');
  await says(app, /up/);
  const sidecar = node.startSidecar(...pods);
  await expect.poll(() => app.signalCode).toBe('SIGKILL');
  await expect
    .poll(() => sidecar.report(skipper))
    .toMatchObject({
      state: 'Fenced',
      reason: 'RanWithoutLock',
      locks: [{ name: 'data' }],
    });
  await expect.poll(() => sidecar.report(waiter).reason).toBe('HeldElsewhere');
  expect(spared.filter((it) => (it.signalCode ?? it.exitCode) !== null)).toEqual([]);
  expect(fs.existsSync(skipper.file('sock'))).toBe(false);
});
