// Bundles every program into dist/, in the checkout or in the folder given as the argument.
import { cp, rm } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { build } from 'esbuild';

const root = resolve(import.meta.dirname, '..');
const outdir = resolve(process.argv[2] ?? root, 'dist');

const PROGRAMS = {
  operator: 'operator/main.ts',
  sidecar: 'sidecar/main.ts',
  gate: 'sidecar/gate/main.ts',
  volume: 'sidecar/volume-main.ts',
  keeper: 'locks/keeper/main.ts',
  watchdog: 'locks/watchdog/main.ts',
  disklock: 'cli/main.ts',
};

/** These load native code from beside their own files, so they cannot be bundled. */
const NATIVE = ['koffi', 'fs-ext'];

/** Leaves out sources, manuals, and the binaries of other systems and other versions of Node. */
function isNeededAtRunTime(path: string): boolean {
  const name = basename(path);
  if (/^fs-ext-.*\.node$/.test(name)) return name.includes(`linux-${process.arch}-node-24.`);
  return !/^(doc|vendor)$|\.(md|cc|hh|inc|S|asm|map|ts)$/.test(name);
}

await rm(outdir, { recursive: true, force: true });
await build({
  absWorkingDir: root,
  entryPoints: PROGRAMS,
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
});
for (const name of [...NATIVE, '@koromix']) {
  await cp(join(root, 'node_modules', name), join(outdir, 'node_modules', name), {
    recursive: true,
    filter: isNeededAtRunTime,
  });
}
await cp(join(root, 'LICENSE'), join(outdir, 'LICENSE'));
