import type { Run } from './shell.ts';

export const GLUSTER_TOOLS = ['glusterd', 'gluster', 'glusterfs'];

/** With these a brick frees a silent client's locks in under this time, instead of about 42 s. */
export const GLUSTER_LOCK_EXPIRY_MS = 8_000;
const VOLUME_OPTIONS = [
  'server.tcp-user-timeout 6',
  'server.keepalive-time 2',
  'server.keepalive-interval 1',
];

/**
 * Serves the volume `vol` from one brick, whose files appear in `DIRECTORY/brick`.
 * `run` must be in a private mount namespace: Gluster's fixed state paths are mounted over.
 */
export async function startGlusterServer(
  run: Run,
  { address, directory }: Readonly<{ address: string; directory: string }>,
): Promise<void> {
  await run(`mkdir -p ${directory}/state ${directory}/log
    mount --bind ${directory}/state /var/lib/glusterd
    mount --bind ${directory}/log /var/log/glusterfs
    glusterd
    gluster --mode=script volume create vol ${address}:${directory}/brick force
    gluster --mode=script volume set vol ${VOLUME_OPTIONS.join(' ')}
    gluster --mode=script volume start vol`);
}

/** Without it, a host goes on reading its cache of a file that it was writing when it was cut off. */
export const FRESH_READS = '--auto-invalidation=on';

/** Mounts that volume with the FUSE client's defaults, and these options. */
export async function mountGluster(
  run: Run,
  { server, path, options = '' }: Readonly<{ server: string; path: string; options?: string }>,
): Promise<void> {
  await run(`mkdir -p ${path}
    glusterfs --volfile-server=${server} --volfile-id=vol --log-file=/run/glusterfs.log ${options} ${path}
    ls ${path}`);
}

/** Resets a client's connections, which frees its locks at once and tells it nothing. */
export async function dropGlusterLocks(run: Run, client: string): Promise<void> {
  await run(`ss --tcp --kill dst ${client}`);
}

export async function stopGlusterBrick(run: Run): Promise<void> {
  await run('kill -KILL "$(cat /run/gluster/vols/vol/*.pid)"');
}

export async function startGlusterBrick(run: Run): Promise<void> {
  await run('gluster --mode=script volume start vol force');
}
