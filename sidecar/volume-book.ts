import type { Client } from '../kube/client.ts';
import { claims, type Resource } from '../kube/resources.ts';
import { backoffMs } from '../kube/waiting.ts';
import { messageOf } from '../locks/system-error.ts';
import type { Notice } from '../locks/terms.ts';
import type { PodName } from './pod.ts';
import { PersistentVolume, type VolumeFacts, volumeFacts } from './volume-identity.ts';

const BACKOFF = { firstMs: 1_000, maxMs: 60_000 };
const READING: Notice = { reason: 'Starting', message: '' };

const volumes: Resource<PersistentVolume> = {
  apiVersion: 'v1',
  kind: 'PersistentVolume',
  plural: 'persistentvolumes',
  schema: PersistentVolume,
};

type Entry = { answer: VolumeFacts | Notice; failures: number; retryAtMs: number };

/**
 * The volumes behind each pod's claims. They are read anew for each pod and from no cache: a claim
 * can be made again on other storage, but not while a pod has it.
 */
export class VolumeBook {
  readonly #client: Client;
  readonly #wake: (uid: string) => void;
  readonly #byPod = new Map<string, Map<string, Entry>>();

  constructor(client: Client, wake: (uid: string) => void) {
    this.#client = client;
    this.#wake = wake;
  }

  /** Never waits. The pod is woken when there is more to say. */
  lookUp({ uid, namespace }: PodName, claimName: string): VolumeFacts | Notice {
    const entries = this.#byPod.get(uid) ?? new Map<string, Entry>();
    const entry = entries.get(claimName) ?? { answer: READING, failures: 0, retryAtMs: -Infinity };
    this.#byPod.set(uid, entries.set(claimName, entry));
    if (performance.now() < entry.retryAtMs) return entry.answer;
    entry.retryAtMs = Infinity;
    void this.#read(namespace, claimName).then((answer) => {
      entry.answer = answer;
      if ('reason' in answer)
        entry.retryAtMs = performance.now() + backoffMs(++entry.failures, BACKOFF);
      this.#wake(uid);
    });
    return entry.answer;
  }

  forget(uid: string): void {
    this.#byPod.delete(uid);
  }

  async #read(namespace: string, name: string): Promise<VolumeFacts | Notice> {
    const reason = 'VolumeUnknown';
    try {
      const volumeName = (await this.#client.get(claims, { namespace, name }))?.spec.volumeName;
      const volume = volumeName && (await this.#client.get(volumes, { name: volumeName }));
      if (volume) return volumeFacts(volume);
      return { reason, message: `The claim ${name} has no PersistentVolume. See its events.` };
    } catch (error) {
      return {
        reason,
        message: `Cannot read the volume of the claim ${name}: ${messageOf(error)}`,
      };
    }
  }
}
