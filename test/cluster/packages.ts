import { existsSync } from 'node:fs';
import { exec, isInstalled, progress } from './exec.ts';

/** This machine lacks something that the rig cannot install. The message says what. */
export class UnavailableError extends Error {
  override readonly name = 'UnavailableError';
}

/** Maps a program, or the absolute path of a file, to the Debian package that has it. */
export type Needs = Readonly<Record<string, string>>;

export async function installPackages(needs: Needs): Promise<void> {
  const missing = new Set<string>();
  for (const [need, name] of Object.entries(needs)) {
    if (!(need.startsWith('/') ? existsSync(need) : await isInstalled(need))) missing.add(name);
  }
  if (missing.size === 0) return;
  const names = [...missing].join(' ');
  if (process.getuid?.() !== 0 || !(await isInstalled('apt-get'))) {
    throw new UnavailableError(
      `Some programs are missing. Install these packages, as Debian names them: ${names}`,
    );
  }
  progress(`Installing ${names}...`);
  const options = { env: { DEBIAN_FRONTEND: 'noninteractive' }, timeoutMs: 1_200_000 };
  const apt = ['apt-get', '-qq', '-o', 'DPkg::Lock::Timeout=300'];
  await exec([...apt, 'update'], options);
  await exec([...apt, 'install', '-y', '--no-install-recommends', ...missing], options);
}
