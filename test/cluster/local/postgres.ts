// Debian's PostgreSQL, in an image that stands in for the official one.
import { existsSync } from 'node:fs';
import {
  chmod,
  cp,
  mkdir,
  mkdtemp,
  readdir,
  readFile,
  rename,
  rm,
  writeFile,
} from 'node:fs/promises';
import { basename, join } from 'node:path';
import { exec, isInstalled, progress } from '../exec.ts';
import { installPackages, UnavailableError } from '../packages.ts';
import { CACHE, type Home } from '../paths.ts';
import { EXAMPLE_IMAGES } from '../provider.ts';
import { BUSYBOX_IMAGE, build, copyProgram, save } from './images.ts';

/** Under the name that the example uses, whichever version this Debian has. */
const POSTGRES_IMAGE = EXAMPLE_IMAGES.postgres;

const UNPACKED = join(CACHE, 'postgresql');
const PROGRAMS = ['postgres', 'initdb', 'psql', 'pg_isready'];

/** What the official image's entry point does, as far as the example relies on it. */
const ENTRY_POINT = `#!/bin/sh -e
if [ ! -s "$PGDATA/PG_VERSION" ]; then
  echo "$POSTGRES_PASSWORD" >/tmp/password
  initdb --username=postgres --pwfile=/tmp/password $POSTGRES_INITDB_ARGS
  echo 'host all all all scram-sha-256' >>"$PGDATA/pg_hba.conf"
fi
chmod 700 "$PGDATA"
exec postgres -c 'listen_addresses=*'
`;

/** Gives the image's archive. */
export async function buildPostgresImage(home: Home): Promise<string> {
  if (!existsSync(UNPACKED)) await unpack();
  await installLibraries();
  const context = join(home.folder, 'postgres');
  const root = join(context, 'root');
  const [version = ''] = await readdir(join(UNPACKED, 'usr/lib/postgresql'));
  const bin = `usr/lib/postgresql/${version}/bin`;
  for (const name of PROGRAMS) await copyProgram(join(UNPACKED, bin, name), root, join(bin, name));
  // The JIT compiler would bring all of LLVM.
  const filter = (path: string): boolean => !/^(bitcode|llvmjit|man$)/.test(basename(path));
  for (const folder of [`usr/lib/postgresql/${version}/lib`, `usr/share/postgresql/${version}`]) {
    await cp(join(UNPACKED, folder), join(root, folder), {
      recursive: true,
      filter,
      dereference: true,
    });
  }
  for (const folder of ['etc', 'tmp', 'var/run/postgresql']) {
    await mkdir(join(root, folder), { recursive: true });
    if (folder !== 'etc') await chmod(join(root, folder), 0o1777);
  }
  await writeFile(join(root, 'etc/passwd'), 'postgres:x:999:999::/tmp:/bin/sh\n');
  await writeFile(join(root, 'entry-point'), ENTRY_POINT, { mode: 0o755 });
  const steps = [
    `FROM ${BUSYBOX_IMAGE}`,
    'COPY root/ /',
    `ENV PATH=/${bin}:/bin`,
    'STOPSIGNAL SIGINT',
    'CMD ["/entry-point"]',
  ];
  await writeFile(join(context, 'Dockerfile'), steps.join('\n'));
  await build(home, context, POSTGRES_IMAGE, []);
  await rm(context, { recursive: true });
  return save(home, POSTGRES_IMAGE);
}

/** Installing the package would create a database on this machine, and start its server. */
async function unpack(): Promise<void> {
  if (!(await isInstalled('apt-get'))) {
    throw new UnavailableError(
      "The PostgreSQL image is made of Debian's package, and needs apt-get.",
    );
  }
  progress('Fetching PostgreSQL...');
  await exec(['apt-get', '-qq', 'update']);
  const version = /postgresql-(\d+)/.exec(await exec(['apt-cache', 'depends', 'postgresql']))?.[1];
  await mkdir(CACHE, { recursive: true });
  const cwd = await mkdtemp(`${UNPACKED}-`);
  try {
    const packages = [`postgresql-${version}`, `postgresql-client-${version}`];
    await exec(['apt-get', '-qq', 'download', ...packages], { cwd });
    let depends = '';
    for (const file of await readdir(cwd)) {
      await exec(['dpkg-deb', '--extract', file, 'root'], { cwd });
      depends += await exec(['dpkg-deb', '--field', file, 'Depends'], { cwd });
    }
    await writeFile(join(cwd, 'root/depends'), depends);
    await rename(join(cwd, 'root'), UNPACKED);
  } finally {
    await rm(cwd, { recursive: true });
  }
}

async function installLibraries(): Promise<void> {
  const depends = await readFile(join(UNPACKED, 'depends'), 'utf8');
  const libraries = depends.match(/(?<=^|, )lib(?!llvm)[^\s,]+/gm) ?? [];
  const architecture = (await exec(['dpkg', '--print-architecture'])).trim();
  const listOf = (name: string): string => `/var/lib/dpkg/info/${name}:${architecture}.md5sums`;
  await installPackages(Object.fromEntries(libraries.map((name) => [listOf(name), name])));
}
