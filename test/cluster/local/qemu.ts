// Debian's QEMU, in an image that stands in for the one of examples/qemu/Dockerfile.
import { existsSync } from 'node:fs';
import { cp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { installPackages } from '../packages.ts';
import type { Home } from '../paths.ts';
import { EXAMPLE_IMAGES } from '../provider.ts';
import { build, copyProgram, save, TEST_IMAGE } from './images.ts';

const QEMU = '/usr/bin/qemu-system-x86_64';
const FILES = [
  '/usr/share/seabios',
  '/usr/share/qemu/kvmvapic.bin',
  '/usr/lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so',
];

/** Gives the image's archive. */
export async function buildQemuImage(home: Home): Promise<string> {
  await installPackages({ [QEMU]: 'qemu-system-x86' });
  const context = join(home.folder, 'qemu');
  const root = join(context, 'root');
  await copyProgram(QEMU, root, QEMU);
  for (const path of FILES.filter((it) => existsSync(it)))
    await cp(path, join(root, path), { recursive: true, dereference: true });
  const steps = [`FROM ${TEST_IMAGE}`, 'COPY root/ /', 'ENV PATH=/usr/local/bin:/usr/bin:/bin'];
  await writeFile(join(context, 'Dockerfile'), steps.join('\n'));
  await build(home, context, EXAMPLE_IMAGES.qemu, []);
  await rm(context, { recursive: true });
  return save(home, EXAMPLE_IMAGES.qemu);
}
