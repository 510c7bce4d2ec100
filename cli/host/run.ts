import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { hostname, tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { InputError } from '../../crds/input-error.ts';
import { createOwnerServer } from '../../locks/client/owner-api.ts';
import { currentBoot } from '../../locks/host.ts';
import {
  describeLocation,
  type OwnerSpec,
  RESOURCES_PER_OWNER_MAX,
  type ResourceSpec,
} from '../../locks/keeper/protocol.ts';
import { RunDirectory } from '../../locks/run-directory.ts';
import type { DriverName, OnLoss, Takeover } from '../../locks/terms.ts';
import { Command } from './command.ts';
import { locate } from './locate.ts';
import type { HostSettings } from './settings.ts';
import { Supervision } from './supervision.ts';

export type RunOptions = Readonly<{
  shared?: boolean;
  driver: DriverName;
  failoverAfter: number;
  takeover: Takeover;
  onLoss: OnLoss;
  timeout?: number;
  json?: boolean;
}>;

const SOCKET_PATH_MAX_BYTES = 107;

async function resourcesOf(
  paths: readonly string[],
  options: RunOptions,
  { trustedFilesystems }: HostSettings,
): Promise<ResourceSpec[]> {
  if (paths.length > RESOURCES_PER_OWNER_MAX) {
    const remedy = `Name at most ${RESOURCES_PER_OWNER_MAX}, or lock the directory that holds them.`;
    throw new InputError(`There are ${paths.length} paths to lock.`, remedy);
  }
  const { driver, failoverAfter: failoverAfterMs, takeover, onLoss } = options;
  const mode = options.shared ? 'shared' : 'exclusive';
  const terms = { driver, mode, failoverAfterMs, takeover, onLoss, trustedFilesystems } as const;
  const locations = await Promise.all(paths.map(locate));
  const byName = new Map(locations.map((location) => [describeLocation(location), location]));
  return [...byName].map(([name, location]) => ({ name, location, ...terms }));
}

function socketPath({ runDirectory }: HostSettings, id: string): string {
  const fits = (path: string): boolean => Buffer.byteLength(path) <= SOCKET_PATH_MAX_BYTES;
  const candidates = [runDirectory, tmpdir()].map((directory) => join(directory, `${id}.sock`));
  return candidates.find(fits) ?? `/tmp/${id}.sock`;
}

/** Plays the sidecar's part for one command. */
export async function run(
  paths: readonly string[],
  argv: readonly string[],
  options: RunOptions,
  settings: HostSettings,
): Promise<number> {
  const resources = await resourcesOf(paths, options, settings);
  new RunDirectory(settings.runDirectory).close();
  const id = `disklock-${process.pid}-${randomUUID().slice(0, 8)}`;
  const socket = socketPath(settings, id);
  const command = await Command.prepare(argv, { ...process.env, DISKLOCK_SOCKET: socket }, id);
  const node = hostname();
  const owner: OwnerSpec = {
    id,
    identity: {
      name: `${basename(argv[0] ?? '').slice(0, 64)} (pid ${process.pid})`,
      node,
      ...currentBoot([node, settings.runDirectory]),
    },
    enclosure: command.enclosureSpec,
    endsWhen: 'empty',
    fencing: settings.fencing,
    labels: {},
  };
  const supervision = new Supervision(command, owner, { ...options, ...settings });
  const server = createOwnerServer({ status: () => supervision.status });
  const mask = process.umask(0o077);
  server.listen(socket);
  process.umask(mask);
  try {
    await once(server, 'listening');
    return await supervision.run(resources);
  } finally {
    await supervision.close();
    server.close().closeAllConnections();
    rmSync(socket, { force: true });
  }
}
