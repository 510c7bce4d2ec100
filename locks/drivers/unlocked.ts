import * as z from 'zod';
import type { Runtime } from '../runtime.ts';
import { type Notice, noticeSchema } from '../terms.ts';
import type { Contender, Hold } from './driver.ts';

const savedSchema = z.object({ since: z.string(), caveat: noticeSchema.optional() });

/** A grant that takes no lock: the mode `readonly`, and every grant of the driver `nop`. */
export function unlockedHold(saved: unknown): Hold {
  const { since, caveat } = savedSchema.parse(saved);
  return {
    token: 0,
    mark: undefined,
    since,
    provenAtMs: undefined,
    caveat,
    files: [],
    saved,
    renew: async () => ({ kind: 'renewed' }),
    release: async () => {},
    close: async () => {},
  };
}

export function unlockedContender(runtime: Runtime, caveat?: Notice): Contender {
  return {
    probe: async () => undefined,
    tryAcquire: async () => ({
      kind: 'granted',
      hold: unlockedHold({ since: runtime.wallTime(), caveat }),
    }),
    close: async () => {},
  };
}
