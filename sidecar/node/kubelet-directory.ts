import { closeSync, existsSync, statSync } from 'node:fs';
import { RUN_VOLUME } from '../../crds/names.ts';
import { entryOf, openDirectoryBeneath, openDirectoryInRoot } from '../../locks/linux/beneath.ts';
import { hasCode } from '../../locks/system-error.ts';
import type { Observed } from '../decide.ts';

const EMPTY_DIR_PLUGIN = 'kubernetes.io~empty-dir';

/** The kubelet's own files. Nothing here reaches into a pod's other volumes, which may hang. */
export class KubeletDirectory {
  readonly #nodeRoot: string;
  readonly #path: string;
  #pods: number | undefined;

  constructor(nodeRoot: string, path: string) {
    this.#nodeRoot = nodeRoot;
    this.#path = path;
  }

  knows(uid: string): boolean {
    const pods = this.#openPods();
    return pods !== undefined && existsSync(entryOf(pods, uid));
  }

  /**
   * The kubelet marks an emptyDir as ready once it is set up, and takes the mark away before it
   * tries to unmount. So this sees a pod end even when our socket blocks that unmount and the API
   * server cannot be reached.
   */
  runVolumeState(uid: string): Observed['volume'] {
    const pods = this.#openPods();
    if (pods === undefined) return 'unknown';
    const pod = entryOf(pods, uid);
    if (!existsSync(`${pod}/plugins/${EMPTY_DIR_PLUGIN}/${RUN_VOLUME}/ready`)) {
      return existsSync(pod) ? 'removed' : 'unknown';
    }
    // The mark outlives a reboot, and the tmpfs does not.
    const volumes = `${pod}/volumes/${EMPTY_DIR_PLUGIN}`;
    const [outside, inside] = [volumes, `${volumes}/${RUN_VOLUME}`].map(
      (path) => statSync(path, { throwIfNoEntry: false })?.dev,
    );
    return inside !== undefined && inside !== outside ? 'mounted' : 'unknown';
  }

  /** The descriptor keeps the volume from being unmounted until it is closed. */
  openRunVolume(uid: string): number {
    const pods = this.#openPods();
    if (pods === undefined) throw new Error(`The node has no directory ${this.#path}/pods.`);
    return openDirectoryBeneath(pods, `${uid}/volumes/${EMPTY_DIR_PLUGIN}/${RUN_VOLUME}`);
  }

  close(): void {
    if (this.#pods !== undefined) closeSync(this.#pods);
    this.#pods = undefined;
  }

  #openPods(): number | undefined {
    try {
      this.#pods ??= openDirectoryInRoot(this.#nodeRoot, `${this.#path}/pods`);
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'ENOTDIR')) throw error;
    }
    return this.#pods;
  }
}
