import { lstatSync, mkdirSync } from 'node:fs';
import { homedir, userInfo } from 'node:os';
import { join, resolve } from 'node:path';

export const REPOSITORY = resolve(import.meta.dirname, '../..');

export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'disklock');

/** Where one cluster keeps its state. */
export type Home = Readonly<{
  name: string;
  folder: string;
  kubeconfig: string;
  /** The nodes and the caller see this folder at one path. */
  shared: string;
}>;

export function homeOf(name: string): Home {
  if (!/^[a-z0-9][a-z0-9-]{0,29}$/.test(name)) {
    throw new Error(
      `${JSON.stringify(name)} cannot name a cluster. Set DISKLOCK_CLUSTER to at most 30 lower-case letters, digits and dashes.`,
    );
  }
  // Not /tmp, which may be in memory: the nodes keep their images here.
  const { uid } = userInfo();
  const parent = `/var/tmp/disklock-${uid}`;
  mkdirSync(parent, { recursive: true });
  const owner = lstatSync(parent);
  if (!owner.isDirectory() || owner.uid !== uid) {
    throw new Error(`${parent} is not a folder of yours. Remove it and try again.`);
  }
  const folder = join(parent, name);
  return { name, folder, kubeconfig: join(folder, 'kubeconfig'), shared: join(folder, 'shared') };
}
