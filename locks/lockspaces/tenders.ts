import type { Target } from '../drivers/driver.ts';
import type { Location } from '../keeper/protocol.ts';
import type { Runtime } from '../runtime.ts';
import type { TendedSpec, TendedStatus } from './protocol.ts';
import { notShown } from './tended-volume.ts';
import { Tender } from './tender.ts';

/**
 * The lockspaces that a keeper tends. A holder has descriptors of its own, so it needs these only
 * to get back a volume that it has lost or never had.
 */
export class Tenders {
  readonly #runtime: Runtime;
  readonly #byId = new Map<string, Tender>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** Never waits on storage: the answer is what was last seen. */
  set(specs: readonly TendedSpec[]): TendedStatus[] {
    for (const [id, tender] of this.#byId) {
      if (specs.some((spec) => spec.id === id)) continue;
      tender.stop();
      this.#byId.delete(id);
    }
    return specs.map((spec) => {
      const tender = this.#byId.get(spec.id) ?? new Tender(this.#runtime, spec);
      this.#byId.set(spec.id, tender);
      tender.update(spec);
      return tender.status;
    });
  }

  open(location: Location): Promise<Target> {
    for (const tender of this.#byId.values()) {
      const opening = tender.open(location);
      if (opening) return opening;
    }
    return Promise.reject(notShown(location.label));
  }
}
