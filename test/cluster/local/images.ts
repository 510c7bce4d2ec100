// Images made of this machine's own Node and busybox, so that nothing has to be pulled.
import { cp, mkdir, rm, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { exec } from '../exec.ts';
import type { Home } from '../paths.ts';

export const PAUSE_IMAGE = 'localhost/disklock-pause:local';
// These two are under the names that the examples use, so that they apply as they are.
export const TEST_IMAGE = 'docker.io/library/node:24-bookworm-slim';
export const BUSYBOX_IMAGE = 'docker.io/library/busybox:stable';
/** Has no shell, which shows that the product needs none. */
const BASE_IMAGE = 'localhost/disklock-base:local';

export const BUSYBOX = '/bin/busybox';

/** Gives the archives that every node needs. */
export async function buildBaseImages(home: Home): Promise<string[]> {
  const context = join(home.folder, 'base');
  await copyProgram(process.execPath, join(context, 'node'), 'usr/local/bin/node');
  await copyProgram(BUSYBOX, join(context, 'busybox'), 'bin/busybox');
  for (const applet of (await exec([BUSYBOX, '--list'])).trim().split('\n')) {
    if (applet !== 'busybox') await symlink('busybox', join(context, 'busybox/bin', applet));
  }
  const path = 'ENV PATH=/usr/local/bin:/bin';
  const pause = 'CMD ["sh", "-c", "trap exit TERM; sleep 2147483647 & wait"]';
  for (const [image, ...steps] of [
    [BASE_IMAGE, 'FROM scratch', 'COPY node/ /', path],
    [TEST_IMAGE, `FROM ${BASE_IMAGE}`, 'COPY busybox/ /', 'CMD ["sh"]'],
    [BUSYBOX_IMAGE, 'FROM scratch', 'COPY busybox/ /', path, 'CMD ["sh"]'],
    [PAUSE_IMAGE, `FROM ${BUSYBOX_IMAGE}`, pause],
  ] as const) {
    await writeFile(join(context, 'Dockerfile'), steps.join('\n'));
    await build(home, context, image, []);
  }
  await rm(context, { recursive: true });
  const archives: string[] = [];
  for (const image of [PAUSE_IMAGE, BUSYBOX_IMAGE, TEST_IMAGE])
    archives.push(await save(home, image));
  return archives;
}

/** Gives the image's archive. */
export async function buildProductImage(
  home: Home,
  context: string,
  image: string,
): Promise<string> {
  await build(home, context, image, [`--build-arg=BASE_IMAGE=${BASE_IMAGE}`]);
  const archive = await save(home, image);
  await buildah(home, ['rmi', image]);
  return archive;
}

export async function copyProgram(program: string, root: string, target: string): Promise<void> {
  await mkdir(root, { recursive: true });
  await cp(program, join(root, target), { dereference: true });
  // ldd fails on a static program, which needs no libraries.
  const libraries = await exec(['ldd', program]).catch(() => '');
  for (const library of libraries.match(/\/\S+/g) ?? []) {
    await cp(library, join(root, library), { dereference: true });
  }
}

export async function build(
  home: Home,
  context: string,
  image: string,
  args: string[],
): Promise<void> {
  await buildah(home, [
    'bud',
    '--isolation=chroot',
    '--pull-never',
    `--tag=${image}`,
    ...args,
    context,
  ]);
}

export async function save(home: Home, image: string): Promise<string> {
  const archive = join(home.folder, `${image.replace(/\W/g, '-')}.tar`);
  await rm(archive, { force: true });
  // Unlike oci-archive, this format is not compressed, which would take longer than all the rest.
  await buildah(home, ['push', image, `docker-archive:${archive}:${image}`]);
  return archive;
}

function buildah(home: Home, args: string[]): Promise<string> {
  const store = join(home.folder, 'buildah');
  const storage = [`--root=${store}/root`, `--runroot=${store}/run`, '--storage-driver=vfs'];
  return exec(['buildah', ...storage, ...args]);
}
