import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { attempt, exec } from '../cluster/exec.ts';
import { installPackages, UnavailableError } from '../cluster/packages.ts';
import { test } from './support/fixtures.ts';
import { disklock } from './support/host.ts';
import { tokenOf } from './support/manifests.ts';

/** The kernel's locks on a file, as `TYPE MODE START END`. */
async function lslocks(path: string) {
  const { ino } = await stat(path);
  const table = await exec(['lslocks', '--raw', '--output=INODE,TYPE,MODE,START,END']);
  return table
    .split('\n')
    .filter((row) => row.startsWith(`${ino} `))
    .map((row) => row.slice(row.indexOf(' ') + 1));
}

test.concurrent('every view names the holder and its node', async ({ cluster, space, expect }) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk();
  await space.start('the-holder', { node: node1, writer: { token: tokenOf('data') } });
  await disk.writes('the-holder');
  await space.start('the-waiter', { node: node2 });
  await space.waits('the-waiter');

  const views = {
    get: () => space.kubectl(['get', 'disklocks']),
    describeLock: () => space.kubectl(['describe', 'disklock/data']),
    describeWaiter: () => space.kubectl(['describe', 'pod/the-waiter']),
    gateLog: () => space.gateLog('the-waiter'),
    show: async () => (await disklock(space, ['show', disk.path])).stdout,
  };
  for (const [message, view] of Object.entries(views)) {
    await expect.poll(view, { message }).toContain('the-holder');
    expect(await view(), message).toMatch(new RegExp(`\\b${node1.name}\\b`));
  }

  const { token } = disk.turnOf('the-holder')!;
  await expect
    .poll(() => space.status())
    .toMatchObject({
      phase: 'Held',
      token,
      holders: [{ pod: 'the-holder', node: node1.name, mode: 'exclusive' }],
      waiters: [{ pod: 'the-waiter', node: node2.name }],
    });
  const held = async (name: string) =>
    (await space.pod(name))?.status?.conditions?.find((it) => it.type === 'disklock.io/Held');
  await expect.poll(() => held('the-holder')).toMatchObject({ status: 'True' });
  await expect.poll(() => held('the-waiter')).toMatchObject({ status: 'False' });
});

test.concurrent('a pod reads its locks from its socket', async ({ space, expect }) => {
  const disk = await space.disk();
  await space.start('holder', { writer: { token: tokenOf('data') } });
  await disk.writes('holder');
  const script = `http.get({ socketPath: '/run/disklock/sock', path: '/v1/locks' },
    (response) => response.pipe(process.stdout))`;
  const answer = await space.kubectl(['exec', 'holder', '--', 'node', '--eval', script]);
  expect(JSON.parse(answer)).toMatchObject({
    locks: [{ name: 'data', mode: 'exclusive', token: disk.turnOf('holder')!.token }],
  });
});

test.concurrent('lslocks shows the lock while it is held', async ({ space, expect }) => {
  const disk = await space.disk();
  await space.start('holder');
  await disk.writes('holder');
  const record = join(disk.folder, '.disklock');
  expect(await lslocks(record)).toContain('OFDLCK WRITE 0 0');

  await space.delete('holder');
  await expect.poll(() => lslocks(record)).toEqual([]);
});

test.concurrent('a file locked through path is unchanged, and opens in QEMU', async ({
  space,
  expect,
  skip,
}) => {
  await installPackages({ 'qemu-io': 'qemu-utils' }).catch((error: unknown) => {
    if (error instanceof UnavailableError) skip(error.message);
    throw error;
  });
  const disk = await space.disk('data', { path: 'my vm.qcow2' });
  const image = join(disk.folder, 'my vm.qcow2');
  await exec(['qemu-img', 'create', '-f', 'qcow2', image, '1M']);
  const before = { bytes: await readFile(image), mtime: (await stat(image)).mtimeMs };
  await space.start('vm');
  await disk.writes('vm');
  await space.start('rival');
  await space.waits('rival');
  expect(await lslocks(image)).toEqual(['OFDLCK WRITE 0 0']);
  expect((await readFile(image)).equals(before.bytes)).toBe(true);
  expect((await stat(image)).mtimeMs).toBe(before.mtime);

  const options = `driver=qcow2,file.filename=${image},file.locking=on`;
  const qemu = await attempt(['qemu-io', '--image-opts', options, '-c', 'write 0 512']);
  expect(qemu).toMatchObject({ code: 0, stdout: expect.stringContaining('wrote 512/512 bytes') });

  // QEMU has closed the file, which would have dropped a POSIX lock of its own process.
  await disk.writes('vm', 20);
  await space.delete('vm');
  await disk.writes('rival');
  expect(disk.problems()).toEqual([]);
});

test.concurrent('a pod with a timeout fails, and names the holder', async ({ space, expect }) => {
  const disk = await space.disk();
  await space.start('holder');
  await disk.writes('holder');
  await space.start('impatient', {
    annotations: { 'disklock.io/timeout': '3s' },
    spec: { restartPolicy: 'Never' },
  });
  await expect.poll(async () => (await space.pod('impatient'))?.status?.phase).toBe('Failed');
  const [gate] = (await space.pod('impatient'))!.status!.initContainerStatuses!;
  expect(gate?.state?.terminated?.message).toContain(`${space.namespace}/holder`);
  expect(disk.writers()).toEqual(['holder']);
});
