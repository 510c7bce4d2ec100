// Installs disklock as its users do: outside the checkout, with the system's own Node and npm.
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { attempt, exec } from '../cluster/exec.ts';
import { REPOSITORY } from '../cluster/paths.ts';
import { scratchDirectory } from '../support/scratch.ts';
import { signalDaemons } from '../support/test-host.ts';

const SYSTEM_PATH = process.env.PATH.split(delimiter)
  .filter((it) => !it.includes('node_modules'))
  .join(delimiter);

function user(context) {
  const home = scratchDirectory(context);
  const env = {
    PATH: SYSTEM_PATH,
    DISKLOCK_RUN_DIR: join(home, 'run'),
    KUBECONFIG: join(home, 'none'),
  };
  context.onTestFinished(() =>
    signalDaemons(env.DISKLOCK_RUN_DIR, 'SIGKILL', 'keeper', 'watchdog'),
  );
  const options = { cwd: home, env };
  return {
    home,
    run: (...words) => exec(words, options),
    attempt: (...words) => attempt(words, options),
  };
}

async function expectWorkingCommands({ home, run, attempt }, folder) {
  const [disklock, plugin] = ['disklock', 'kubectl-disklock'].map((it) => join(home, folder, it));
  mkdirSync(join(home, 'data'));
  expect(await run(plugin, '--version')).toBe(`${manifest.version}\n`);
  expect(await run(disklock, 'run', 'data', '--', 'printenv', 'DISKLOCK_TOKEN')).toBe('1\n');
  const rival = [disklock, 'run', '--timeout', '0', 'data', '--', 'true'];
  expect((await attempt(disklock, 'run', 'data', '--', ...rival)).code).toBe(75);
  // This loads the Kubernetes client, which cannot run on Node 20.
  expect((await attempt(plugin, 'status')).stderr).toContain('No kubeconfig was found');
  expect(await run(join(home, folder, 'kubectl_complete-disklock'), 'wh')).toBe('why\n:4\n');
}

test('the packed package installs globally', async (context) => {
  const it = user(context);
  await it.run('npm', 'pack', REPOSITORY);
  const [tarball] = readdirSync(it.home);
  await it.run('npm', 'install', '--global', '--prefix', it.home, `./${tarball}`);
  await expectWorkingCommands(it, 'bin');
});

test('the last commit installs from a git URL, with its types', async (context) => {
  const it = user(context);
  writeFileSync(join(it.home, 'package.json'), '{"type": "module"}');
  const commit = (await exec(['git', 'rev-parse', 'HEAD'], { cwd: REPOSITORY })).trim();
  await it.run('npm', 'install', `git+file://${REPOSITORY}#${commit}`);
  await expectWorkingCommands(it, 'node_modules/.bin');

  const program = `import { DiskLockSpec, LockClient } from 'disklock';
    if (typeof new LockClient().acquire !== 'function') throw new Error('no client');
    const { driver } = DiskLockSpec.parse({ claimName: 'data' });
    // @ts-expect-error: it would pass if the types were lost.
    if (driver !== 'other') console.log(driver);`;
  for (const file of ['use.js', 'use.ts']) writeFileSync(join(it.home, file), program);
  expect(await it.run('node', 'use.js')).toBe('fcntl\n');
  const types = ['--types', 'node', '--typeRoots', join(REPOSITORY, 'node_modules/@types')];
  await exec(['tsc', '--noEmit', '--strict', '--module', 'nodenext', ...types, 'use.ts'], {
    cwd: it.home,
  });
});
