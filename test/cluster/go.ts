import { existsSync } from 'node:fs';
import { cp, rename } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { exec, progress, succeeds } from './exec.ts';
import { installPackages } from './packages.ts';
import { CACHE } from './paths.ts';

/** From this minor version on, Go fetches the toolchain that a module asks for by itself. */
const FETCHES_TOOLCHAINS = 21;

/** An environment in which `go` can build the module that `goMod` describes. */
export async function goEnvironment(goMod: string): Promise<Record<string, string>> {
  const env = { PATH: `${process.env.PATH ?? ''}:/usr/local/go/bin`, GOTOOLCHAIN: 'auto' };
  const options = { env, cwd: '/', timeoutMs: 1_200_000 };
  if (!(await succeeds(['go', 'version'], options))) await installPackages({ go: 'golang-go' });
  const installed = await exec(['go', 'version'], options);
  if (Number(/go1\.(\d+)/.exec(installed)?.[1]) >= FETCHES_TOOLCHAINS) return env;

  // Toolchains are published as modules, which an older Go can download but does not unpack.
  const arch = process.arch === 'x64' ? 'amd64' : process.arch;
  const release = `go${/^go (\S+)/m.exec(goMod)?.[1]}.linux-${arch}`;
  const root = join(CACHE, release);
  if (!existsSync(root)) {
    progress(`Downloading ${release}...`);
    const module = `golang.org/toolchain@v0.0.1-${release}`;
    const answer = await exec(['go', 'mod', 'download', '-json', module], options);
    const { Dir } = z.object({ Dir: z.string() }).parse(JSON.parse(answer));
    const partial = `${root}.${process.pid}`;
    await cp(Dir, partial, { recursive: true });
    await exec(['chmod', '-R', 'u+wx', partial]);
    await rename(partial, root);
  }
  return { ...env, GOROOT: root, PATH: `${root}/bin:${env.PATH}` };
}
