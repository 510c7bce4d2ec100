import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import type { KeeperClient } from '../../locks/client/keeper-client.ts';
import { exec, isInstalled } from '../cluster/exec.ts';
import { UnavailableError } from '../cluster/packages.ts';
import { REPOSITORY } from '../cluster/paths.ts';

type Client = typeof KeeperClient;

/** Builds what the figures run, once, into a folder. */
export class Programs {
  readonly #folder: string;
  #client: Promise<Client> | undefined;

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** A client that starts the bundled daemons. From source, they would also load a compiler. */
  keeperClient(): Promise<Client> {
    return (this.#client ??= this.#buildClient());
  }

  /** Gives the path of the program in `peers/NAME.c`. */
  async compile(name: string): Promise<string> {
    const program = join(this.#folder, name);
    if (existsSync(program)) return program;
    if (!(await isInstalled('cc'))) throw new UnavailableError('it needs a C compiler');
    await exec(['cc', '-O2', '-o', program, join(import.meta.dirname, `peers/${name}.c`)]);
    return program;
  }

  async #buildClient(): Promise<Client> {
    await exec([process.execPath, join(REPOSITORY, 'scripts/build.ts'), this.#folder]);
    const outfile = join(this.#folder, 'dist/keeper-client.mjs');
    const entryPoints = [join(REPOSITORY, 'locks/client/keeper-client.ts')];
    await build({ entryPoints, outfile, bundle: true, platform: 'node', format: 'esm' });
    return ((await import(outfile)) as { KeeperClient: Client }).KeeperClient;
  }
}
