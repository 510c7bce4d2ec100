// Storage that cannot be locked: the pod waits, is told why and what to do, and nothing is changed.
import {
  lstat,
  mkdir,
  readdir,
  readFile,
  readlink,
  rm,
  symlink,
  writeFile,
} from 'node:fs/promises';
import { join } from 'node:path';
import type { ExpectStatic } from 'vitest';
import { exec } from '../cluster/exec.ts';
import { test } from './support/fixtures.ts';
import type { Space } from './support/space.ts';

/** Every entry with its mode, its time of change and its content. */
async function snapshot(folder: string) {
  const entries: Record<string, unknown> = {};
  for (const name of await readdir(folder, { recursive: true })) {
    const path = join(folder, name);
    const it = await lstat(path);
    const link = it.isSymbolicLink() ? await readlink(path) : undefined;
    const content = it.isFile() ? await readFile(path, 'base64') : link;
    entries[name] = { mode: it.mode, changedMs: it.isDirectory() ? 0 : it.ctimeMs, content };
  }
  return entries;
}

async function expectExplained(space: Space, expect: ExpectStatic, reason: string, text: RegExp) {
  await expect.poll(() => space.events('app')).toContain(`Warning ${reason}`);
  expect(await space.kubectl(['describe', 'pod/app'])).toMatch(text);
  await expect.poll(() => space.gateLog('app')).toMatch(text);
  expect((await space.pod('app'))?.status?.phase).toBe('Pending');
}

const newerRecord = Buffer.alloc(300 * 1024);
newerRecord.write('disklock 99 fcntl\n');

type Case = {
  what: string;
  path?: string;
  /** `outside` is a folder of the node that is not on the volume. */
  spoil: (record: string, volume: string, outside: string) => Promise<unknown>;
  mend?: (volume: string) => Promise<unknown>;
  reason: string;
  /** The cause, and then the remedy. */
  text: RegExp;
};

const cases: Case[] = [
  {
    what: 'a symlink to a file of the user in place of the record',
    spoil: (record) => symlink('precious', record),
    reason: 'NotARegularFile',
    text: /\.disklock.*not a regular file.*(move|remove)/i,
  },
  {
    what: 'a symlink to the node in place of the record',
    spoil: (record, _volume, outside) => symlink(join(outside, 'made-by-mistake'), record),
    reason: 'NotARegularFile',
    text: /\.disklock.*not a regular file.*(move|remove)/i,
  },
  {
    what: 'a FIFO in place of the record',
    spoil: (record) => exec(['mkfifo', record]),
    reason: 'NotARegularFile',
    text: /\.disklock.*not a regular file.*(move|remove)/i,
  },
  {
    what: 'a damaged record',
    spoil: (record) => writeFile(record, 'my notes\n'),
    reason: 'RecordDamaged',
    text: /\.disklock.* is damaged.*move that file away/,
  },
  {
    what: 'a record from a newer release',
    spoil: (record) => writeFile(record, newerRecord),
    reason: 'RecordTooNew',
    text: /has format 99.*Upgrade disklock/,
  },
  {
    what: 'a path that leaves the volume through a symlink',
    path: 'images/vm.img',
    spoil: (_record, volume, outside) => symlink(outside, join(volume, 'images')),
    mend: async (volume) => {
      await rm(join(volume, 'images'));
      await mkdir(join(volume, 'images'));
      await writeFile(join(volume, 'images/vm.img'), '');
    },
    reason: 'PathLeavesVolume',
    text: /images\/vm\.img.*leaves it.*without symlinks/,
  },
  {
    what: 'a path that does not exist',
    path: 'vm.img',
    spoil: () => Promise.resolve(),
    mend: (volume) => writeFile(join(volume, 'vm.img'), ''),
    reason: 'PathNotFound',
    text: /vm\.img.*does not exist.*Create the file/,
  },
];

test.concurrent.for(cases.map((it) => [it.what, it] as const))(
  '%s is explained, and the pod starts once that is mended',
  async ([, { path, spoil, mend, reason, text }], { space, expect }) => {
    const disk = await space.disk('data', { path });
    const record = join(disk.path, '.disklock');
    const outside = join(space.folder, 'outside');
    await mkdir(outside);
    await writeFile(join(outside, 'vm.img'), 'not on the volume');
    await writeFile(join(disk.path, 'precious'), 'the only copy');
    await spoil(record, disk.path, outside);
    const before = await snapshot(space.folder);

    await space.start('app');
    await expectExplained(space, expect, reason, text);
    expect(await snapshot(space.folder)).toEqual(before);

    await (mend ? mend(disk.path) : rm(record));
    await disk.writes('app');
  },
);

test.concurrent.for([
  { what: 'full', option: 'size=4k', reason: 'VolumeFull', text: /is full.*Free \d+ KiB/ },
  { what: 'read-only', option: 'ro', reason: 'VolumeReadOnly', text: /is read-only.*read-write/ },
])(
  'a volume that is $what is explained, and a pod starts once that is mended',
  async ({ option, reason, text }, { cluster, space, expect, onTestFinished }) => {
    const [node] = cluster.nodes;
    const { path } = await space.disk();
    await node.run(['mount', '-t', 'tmpfs', 'tmpfs', path]);
    onTestFinished(async () => {
      await node.run(['umount', '--lazy', path]);
    });
    await node.run(['sh', '-c', 'echo the only copy >"$1/precious"', 'sh', path]);
    await node.run(['mount', '-o', `remount,${option}`, path]);

    await space.start('app', { node });
    await expectExplained(space, expect, reason, text);
    expect(await node.run(['ls', '-A', path])).toBe('precious\n');
    expect(await node.run(['cat', `${path}/precious`])).toBe('the only copy\n');

    await node.run(['mount', '-o', 'remount,rw,size=4m', path]);
    // A pod's own mount stays read-only for as long as the pod lives.
    if (option === 'ro') await space.start('replacement', { node });
    await expect.poll(() => node.run(['ls', path])).toContain('log');
  },
);

test('a file server that squashes root is explained', async ({
  cluster,
  space,
  gluster,
  expect,
}) => {
  const disk = await space.disk('data', {}, { on: gluster });
  await cluster.nodes[0].run(['chmod', '755', disk.path]);

  await gluster.set('server.root-squash', 'on');
  try {
    await space.start('app');
    await expectExplained(space, expect, 'PermissionDenied', /permission is denied.*root_squash/);
    expect(await readdir(disk.folder)).toEqual([]);
  } finally {
    await gluster.set('server.root-squash', 'off');
  }
  await disk.writes('app');
});
