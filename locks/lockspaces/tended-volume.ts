import type { Volume } from '../disk.ts';
import type { Target } from '../drivers/driver.ts';
import { checkSuitable as suitsFcntl } from '../drivers/fcntl/suitability.ts';
import { checkSuitable as suitsLease } from '../drivers/lease/suitability.ts';
import { checkDriver } from '../drivers/lockspace.ts';
import { openTarget } from '../linux/open-target.ts';
import { explain, LockError } from '../lock-error.ts';
import type { Runtime } from '../runtime.ts';
import type { Notice } from '../terms.ts';
import type { TendedSpec, TendedStatus } from './protocol.ts';
import { giveVolumeId, notThatVolume, readVolumeId, VOLUME_ID_FILE } from './volume-id.ts';

const STALLED_AFTER_MS = 5_000;

export const JOINING: Notice = { reason: 'Joining', message: 'The node is joining it.' };

export function noticeOf(error: unknown, subject: string): Notice {
  const { reason, message } = explain(error, subject);
  return { reason, message };
}

/** One volume of a tended lockspace. Each is looked at by itself, since any may hang. */
export class TendedVolume {
  readonly #runtime: Runtime;
  readonly #space: () => TendedSpec;
  readonly #index: number;
  #volumeId: string | undefined;
  #trouble: Notice | undefined = JOINING;
  #lookingSinceMs = Infinity;

  constructor(runtime: Runtime, space: () => TendedSpec, index: number) {
    this.#runtime = runtime;
    this.#space = space;
    this.#index = index;
  }

  get spec(): TendedSpec['volumes'][number] {
    return this.#space().volumes[this.#index] ?? { directory: '', label: '' };
  }

  get status(): TendedStatus['volumes'][number] {
    const stalled = this.#stalled();
    const trouble = stalled ? noticeOf(stalled, this.spec.label) : this.#trouble;
    return { volumeId: this.#volumeId, trouble };
  }

  /** Opens it only if it is the very storage that the lockspace was made on. */
  async open(): Promise<Target> {
    const stalled = this.#stalled();
    if (stalled) throw stalled;
    const target = await this.#openAny();
    try {
      const found = await readVolumeId(target.volume);
      if (found !== undefined && found === this.spec.volumeId) return target;
      throw notThatVolume(target.volume, found);
    } catch (error) {
      await target.volume.close();
      throw error;
    }
  }

  /** Brings `status` up to date. Does nothing while the last look is still under way. */
  async look(): Promise<void> {
    if (this.#lookingSinceMs !== Infinity) return;
    this.#lookingSinceMs = this.#runtime.nowMs();
    try {
      const { volume } = await this.#openAny();
      this.#trouble = await this.#judge(volume).finally(() => volume.close());
    } catch (error) {
      this.#trouble = noticeOf(error, this.spec.label);
    }
    this.#lookingSinceMs = Infinity;
  }

  async #judge(volume: Volume): Promise<Notice | undefined> {
    const { driver, name, trustedFilesystems, volumes } = this.#space();
    const { volumeId: wanted } = this.spec;
    // Before anything is written, so that a refusal leaves the directory as it was.
    (driver === 'fcntl' ? suitsFcntl : suitsLease)(volume, trustedFilesystems);
    await checkDriver(volume, name, driver, false);
    const found = await readVolumeId(volume);
    if (wanted !== undefined && found !== wanted) throw notThatVolume(volume, found);
    this.#volumeId = found ?? (await giveVolumeId(volume, this.#runtime.uniqueId()));
    if (wanted !== undefined) return undefined;
    const twin = volumes.find((it) => it.volumeId !== undefined && it.volumeId === this.#volumeId);
    if (twin === undefined || twin.directory === this.spec.directory) return JOINING;
    throw new LockError('WrongVolume', {
      problem: `${volume.describe()} is the same directory as ${twin.label}, and each gets one vote.`,
      remedy: `Name other storage. If it is a copy, delete its ${VOLUME_ID_FILE}.`,
    });
  }

  #openAny(): Promise<Target> {
    const { pid, directory, label } = this.spec;
    if (pid !== undefined) return openTarget({ pid, directory, label });
    return Promise.reject(notShown(label));
  }

  #stalled(): LockError | undefined {
    if (this.#runtime.nowMs() - this.#lookingSinceMs < STALLED_AFTER_MS) return undefined;
    const problem = `${this.spec.label} does not answer.`;
    return new LockError('StorageFailing', { problem, remedy: 'Check the mount and its server.' });
  }
}

export function notShown(label: string): LockError {
  return new LockError('VolumeNotMounted', {
    problem: `${label} is not mounted on this node.`,
    remedy: "See the events of the Lockspace's pods, in disklock's namespace.",
  });
}
