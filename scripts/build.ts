// Bundles every program into dist/, in the checkout or in the folder given as the argument.
import { cp, rm } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { type BuildOptions, build } from 'esbuild';

const root = resolve(import.meta.dirname, '..');
const outdir = resolve(process.argv[2] ?? root, 'dist');

const PROGRAMS = {
  operator: 'operator/main.ts',
  sidecar: 'sidecar/main.ts',
  gate: 'sidecar/gate/main.ts',
  volume: 'sidecar/volume-main.ts',
  keeper: 'locks/keeper/main.ts',
  watchdog: 'locks/watchdog/main.ts',
};

/** These load native code from beside their own files, so they cannot be bundled. */
const NATIVE = ['koffi', 'fs-ext'];

/** Leaves out sources, manuals, and the binaries of other systems and other versions of Node. */
function isNeededAtRunTime(path: string): boolean {
  const name = basename(path);
  if (/^fs-ext-.*\.node$/.test(name)) return name.includes(`linux-${process.arch}-node-24.`);
  return !/^(doc|vendor)$|\.(md|cc|hh|inc|S|asm|map|ts)$/.test(name);
}

const OPTIONS: BuildOptions = {
  absWorkingDir: root,
  outdir,
  outExtension: { '.js': '.mjs' },
  bundle: true,
  platform: 'node',
  format: 'esm',
  target: 'node24',
  external: NATIVE,
  // Bundled CommonJS packages call require(), which an ES module lacks.
  banner: {
    js: "import { createRequire as bundleRequire } from 'node:module'; const require = bundleRequire(import.meta.url);",
  },
  logLevel: 'warning',
};

await rm(outdir, { recursive: true, force: true });
await build({ ...OPTIONS, entryPoints: PROGRAMS });
// In parts, so that a command on a host does not load the Kubernetes client.
await build({
  ...OPTIONS,
  entryPoints: { disklock: 'cli/main.ts' },
  splitting: true,
  chunkNames: 'disklock-[hash]',
});
for (const name of [...NATIVE, '@koromix']) {
  await cp(join(root, 'node_modules', name), join(outdir, 'node_modules', name), {
    recursive: true,
    filter: isNeededAtRunTime,
  });
}
await cp(join(root, 'LICENSE'), join(outdir, 'LICENSE'));
