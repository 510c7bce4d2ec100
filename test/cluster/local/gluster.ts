// A GlusterFS server on a machine of its own, which both nodes mount.
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { FRESH_READS, mountGluster, startGlusterServer } from '../../faults/lab/gluster.ts';
import { scriptsOn } from '../gluster.ts';
import { installPackages } from '../packages.ts';
import type { Home } from '../paths.ts';
import type { Link } from '../provider.ts';
import type { Machine } from './machine.ts';
import { plugIn, STORAGE_ADDRESS } from './network.ts';

export const glusterMountOf = (home: Home): string => join(home.folder, 'gluster');
export const glusterBrickOf = (home: Home): string => join(home.folder, 'storage/brick');
const servedMark = (home: Home): string => join(home.folder, 'storage/served');

export async function serveGluster(storage: Machine, control: Machine, home: Home): Promise<void> {
  await installPackages({ glusterd: 'glusterfs-server', glusterfs: 'glusterfs-client' });
  await storage.powerOn();
  await plugIn(control, storage, STORAGE_ADDRESS);
  await storage.run(['mkdir', '-p', '/var/lib/glusterd', '/var/log/glusterfs']);
  await startGlusterServer(scriptsOn(storage), {
    address: STORAGE_ADDRESS,
    directory: storage.folder,
  });
  await storage.run(['nft', '-f', '-'], {
    input: `table ip partition {
      set cut { type ipv4_addr; }
      chain input { type filter hook input priority 0; ip saddr @cut drop; }
      chain output { type filter hook output priority 0; ip daddr @cut drop; }
    }`,
  });
  await mkdir(glusterMountOf(home));
  await writeFile(servedMark(home), '');
}

export async function mountGlusterIfServed(node: Machine, home: Home): Promise<void> {
  if (!existsSync(servedMark(home))) return;
  await mountGluster(scriptsOn(node), {
    server: STORAGE_ADDRESS,
    path: glusterMountOf(home),
    options: FRESH_READS,
  });
}

export function linkToStorage(storage: Machine, address: string): Link {
  const element = `element ip partition cut { ${address} }`;
  const nft = async (input: string): Promise<void> => {
    await storage.run(['nft', '-f', '-'], { input });
  };
  return {
    cut: () => nft(`add ${element}`),
    // Adding first makes it harmless to heal a link that was not cut.
    heal: () => nft(`add ${element}\ndelete ${element}`),
  };
}
