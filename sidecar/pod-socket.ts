import { randomBytes } from 'node:crypto';
import {
  closeSync,
  lstatSync,
  mkdirSync,
  renameSync,
  rmSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import type { ServerResponse } from 'node:http';
import { SOCKET_NAME } from '../crds/names.ts';
import { type OwnerApi, OwnerServer } from '../locks/client/owner-api.ts';
import type { OwnerStatus } from '../locks/keeper/protocol.ts';
import { entryOf, openDirectoryBeneath } from '../locks/linux/beneath.ts';
import { GATE_PATH } from './gate/protocol.ts';

export type PodSocketOptions = Readonly<{
  api: OwnerApi;
  onGate(response: ServerResponse): void;
  onError(error: Error): void;
}>;

/** Gives files their mode as they are made. A chmod afterwards could be led along a symlink. */
function withoutUmask(create: () => void): void {
  const umask = process.umask(0);
  try {
    create();
  } finally {
    process.umask(umask);
  }
}

/**
 * What a pod finds in /run/disklock: its socket and its tokens. The pod may be able to write
 * there, so every name is used relative to an open directory and no symlink is followed.
 */
export class PodSocket {
  readonly #directory: number;
  readonly #server: OwnerServer;
  readonly #tokens = new Map<string, number>();

  /** Takes over the descriptor of the pod's run volume. */
  constructor(directory: number, options: PodSocketOptions) {
    this.#directory = directory;
    this.#server = new OwnerServer(options.api, new Map([[`POST ${GATE_PATH}`, options.onGate]]));
    this.#server.http.on('error', options.onError);
    // The full path is longer than a socket's address may be.
    const path = entryOf(directory, SOCKET_NAME);
    try {
      if (lstatSync(path, { throwIfNoEntry: false })) unlinkSync(path);
      withoutUmask(() => this.#server.http.listen(path));
    } catch (error) {
      closeSync(directory);
      throw error;
    }
  }

  /** A reader sees the old token or the new one, never a part of either. */
  writeToken(lock: string, token: number): void {
    if (this.#tokens.get(lock) === token) return;
    const path = entryOf(this.#directory, lock);
    const found = lstatSync(path, { throwIfNoEntry: false });
    if (found && !found.isDirectory()) unlinkSync(path);
    if (!found?.isDirectory()) withoutUmask(() => mkdirSync(path, 0o755));
    const directory = openDirectoryBeneath(this.#directory, lock);
    const draft = entryOf(directory, `.token-${randomBytes(6).toString('hex')}`);
    try {
      withoutUmask(() => writeFileSync(draft, `${token}\n`, { flag: 'wx', mode: 0o644 }));
      renameSync(draft, entryOf(directory, 'token'));
    } finally {
      if (lstatSync(draft, { throwIfNoEntry: false })) unlinkSync(draft);
      closeSync(directory);
    }
    this.#tokens.set(lock, token);
  }

  /** There is a token for each lock that is held, and for no other. */
  showTokens({ locks, absent = [] }: OwnerStatus): void {
    for (const { name, token = 0 } of locks) this.writeToken(name, token);
    const held = locks.map(({ name }) => name);
    for (const lock of new Set([...this.#tokens.keys(), ...absent.map(({ name }) => name)])) {
      if (
        held.includes(lock) ||
        !lstatSync(entryOf(this.#directory, lock), { throwIfNoEntry: false })?.isDirectory()
      )
        continue;
      const directory = openDirectoryBeneath(this.#directory, lock);
      try {
        rmSync(entryOf(directory, 'token'), { force: true });
      } finally {
        closeSync(directory);
      }
      this.#tokens.delete(lock);
    }
  }

  /** Sends the events that have come about. */
  update(): void {
    this.#server.update();
  }

  /** Afterwards nothing of ours keeps the volume mounted. Each connection would, too. */
  close(): void {
    // This unlinks the socket by its path, so the descriptor in that path must still be ours.
    this.#server.http.close();
    this.#server.http.closeAllConnections();
    closeSync(this.#directory);
  }
}
