import { chmod, chown, mkdir, readdir, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { writerCommand } from '../support/overlap.ts';
import { Disk } from './support/disk.ts';
import { test } from './support/fixtures.ts';
import { type PodOptions, tokenOf } from './support/manifests.ts';

const restricted = (user: number, subPath: string): PodOptions => ({
  spec: {
    securityContext: {
      runAsNonRoot: true,
      runAsUser: user,
      runAsGroup: user,
      seccompProfile: { type: 'RuntimeDefault' },
    },
  },
  container: {
    securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } },
    volumeMounts: [{ name: 'data', mountPath: '/data', subPath }],
  },
  writer: { token: tokenOf('data'), linesAfterTerm: 10 },
});

test.concurrent("restricted pods take turns on another user's 0700 volume", async ({
  cluster,
  space,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const label = 'pod-security.kubernetes.io/enforce=restricted';
  await cluster.kubectl(['label', 'namespace', space.namespace, label]);
  const volume = await space.disk();
  const disk = new Disk(join(volume.path, 'app'));
  await mkdir(disk.path);
  await chown(disk.path, 1_000_680_000, 1_000_680_000);
  await chown(volume.path, 4242, 4242);
  await chmod(volume.path, 0o700);
  // The namespace does enforce it.
  await expect(space.start('root')).rejects.toThrow('violates PodSecurity');

  await space.start('a', { ...restricted(1_000_680_000, 'app'), node: node1 });
  await disk.writes('a');
  await space.start('b', { ...restricted(1_000_680_000, 'app'), node: node2 });
  await space.waits('b');
  await space.delete('a');
  await disk.writes('b');
  expect(disk.writers()).toEqual(['a', 'b']);
  expect(disk.problems()).toEqual([]);
  expect(await stat(volume.path)).toMatchObject({ uid: 4242, mode: 0o40700 });
});

test.concurrent('pods with different subPaths want the same lock', async ({ space, expect }) => {
  const volume = await space.disk();
  const log = await space.volume('log');
  const inSubPath = (subPath: string): PodOptions => ({
    spec: {
      volumes: ['data', 'log'].map((name) => ({
        name,
        persistentVolumeClaim: { claimName: name },
      })),
    },
    container: {
      volumeMounts: [
        { name: 'data', mountPath: '/app', subPath },
        { name: 'log', mountPath: '/data' },
      ],
    },
  });
  await space.start('left', inSubPath('left'));
  await log.writes('left');
  await space.start('right', inSubPath('right'));
  await space.waits('right');
  await space.delete('left');
  await log.writes('right');
  expect(log.problems()).toEqual([]);
  expect((await readdir(volume.path, { recursive: true })).sort()).toEqual([
    '.disklock',
    'left',
    'right',
  ]);
});

// As initdb does, which refuses a folder that holds even one hidden entry.
const needsEmptyFolder = (name: string): PodOptions => ({
  spec: { restartPolicy: 'Never' },
  container: {
    command: [
      'sh',
      '-c',
      '[ -z "$(ls -A /data)" ] && exec "$@"',
      'sh',
      ...writerCommand('/data/log', name),
    ],
  },
});

test.concurrent('a lock on a claim of its own leaves the data volume empty', async ({
  space,
  expect,
}) => {
  const data = await space.volume();
  await space.disk('lock');
  await space.start('database', { ...needsEmptyFolder('database'), locks: 'lock' });
  await data.writes('database');
  await space.start('rival', { locks: 'lock' });
  await space.waits('rival');
  await space.delete('database');
  await data.writes('rival');
  expect(await readdir(data.path)).toEqual(['log']);
  expect(data.problems()).toEqual([]);
});

test.concurrent('a lock on the data volume puts one entry in it (control)', async ({
  space,
  expect,
}) => {
  const data = await space.disk();
  await space.start('database', needsEmptyFolder('database'));
  await expect.poll(async () => (await space.pod('database'))?.status?.phase).toBe('Failed');
  expect(await readdir(data.path)).toEqual(['.disklock']);
});

test.concurrent("a waiter's fsGroup changes the files, but not who holds the lock", async ({
  cluster,
  space,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk('data', { failoverAfter: '10s' });
  await writeFile(join(disk.path, 'private'), '', { mode: 0o600 });
  await space.start('holder', { node: node1 });
  await disk.writes('holder');
  await space.start('waiter', { node: node2, spec: { securityContext: { fsGroup: 4242 } } });
  await space.waits('waiter');
  // The kubelet does this when it mounts the volume, before any gate can run.
  expect(await stat(join(disk.path, 'private'))).toMatchObject({ gid: 4242, mode: 0o100660 });

  // Longer than it takes to fence a holder that thinks its record was replaced.
  await disk.writes('holder', 80);
  await space.delete('holder');
  await disk.writes('waiter');
  expect(disk.turnOf('holder')?.starts).toBe(1);
  expect(disk.problems()).toEqual([]);
});
