// Bundles every program into dist/, in the checkout or in the folder given as the argument.
import { cp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { type BuildOptions, build, type Plugin } from 'esbuild';

const root = resolve(import.meta.dirname, '..');
const outdir = resolve(process.argv[2] ?? root, 'dist');

const PROGRAMS = {
  operator: 'operator/main.ts',
  sidecar: 'sidecar/main.ts',
  gate: 'sidecar/gate/main.ts',
  volume: 'sidecar/volume-main.ts',
  probe: 'cli/probe/main.ts',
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
  metafile: true,
};

/**
 * An `import` of a built-in module runs all its lazy getters. For node:http that loads a whole
 * WebSocket client, which triples the time that a gate takes to start.
 */
const lazyBuiltins: Plugin = {
  name: 'lazy-builtins',
  setup(bundler) {
    bundler.onResolve({ filter: /^node:/ }, ({ path }) => ({ path, namespace: 'builtin' }));
    bundler.onLoad({ filter: /^/, namespace: 'builtin' }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule(${JSON.stringify(path)});`,
    }));
  },
};

/** A bundle is a copy, and most licences want their text to go with each copy. */
async function noticesOf(inputs: readonly string[]): Promise<string> {
  const packages = inputs.flatMap((it) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(it)?.[0] ?? []);
  const notices: string[] = [];
  for (const folder of new Set(packages.sort())) {
    for (const file of await readdir(join(root, folder))) {
      if (!/^(licen[cs]e|notice)/i.test(file)) continue;
      const name = folder.replace(/^.*node_modules\//, '');
      notices.push(`==== ${name}\n\n${await readFile(join(root, folder, file), 'utf8')}`);
    }
  }
  return notices.join('\n');
}

await rm(outdir, { recursive: true, force: true });
const programs = await build({
  ...OPTIONS,
  entryPoints: PROGRAMS,
  plugins: [lazyBuiltins],
  // A process keeps its source in memory. Names stay, for the sake of stack traces.
  minifyWhitespace: true,
  lineLimit: 200,
});
// In parts, so that a command on a host does not load the Kubernetes client.
const cli = await build({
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
const inputs = [programs, cli].flatMap(({ metafile }) => Object.keys(metafile?.inputs ?? {}));
await writeFile(join(outdir, 'NOTICES'), await noticesOf(inputs));
