import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { currentBootId } from '../../host.ts';
import type { Log } from '../../runtime.ts';
import { messageOf } from '../../system-error.ts';
import type { OwnerStore } from '../ports.ts';
import { type SavedOwner, savedOwnerSchema } from '../saved.ts';

const fileSchema = savedOwnerSchema.extend({ bootId: z.string() });

/** One JSON file for each owner that has locks or is fenced. */
export class FileStore implements OwnerStore {
  readonly #directory: string;
  readonly #log: Log;
  readonly #bootId = currentBootId();

  constructor(directory: string, log: Log) {
    this.#directory = directory;
    this.#log = log;
    mkdirSync(directory, { recursive: true, mode: 0o700 });
  }

  /** An owner whose file cannot be read gets no more renewals, so the watchdog fences it. */
  loadAll(): SavedOwner[] {
    const names = readdirSync(this.#directory).filter((name) => name.endsWith('.json'));
    return names.flatMap((name) => {
      try {
        const saved = fileSchema.parse(
          JSON.parse(readFileSync(join(this.#directory, name), 'utf8')),
        );
        if (saved.bootId === this.#bootId) return saved;
        this.remove(saved.owner.id);
      } catch (error) {
        this.#log('cannot read saved state', { name, error: messageOf(error) });
      }
      return [];
    });
  }

  save(saved: SavedOwner): void {
    const path = this.#pathOf(saved.owner.id);
    writeFileSync(`${path}.new`, JSON.stringify({ ...saved, bootId: this.#bootId }));
    renameSync(`${path}.new`, path);
  }

  remove(ownerId: string): void {
    try {
      rmSync(this.#pathOf(ownerId), { force: true });
    } catch (error) {
      this.#log('cannot remove saved state', { ownerId, error: messageOf(error) });
    }
  }

  #pathOf(ownerId: string): string {
    return join(this.#directory, `${ownerId}.json`);
  }
}
