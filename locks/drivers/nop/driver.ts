import type { Runtime } from '../../runtime.ts';
import type { LockDriver } from '../driver.ts';
import { unlockedContender, unlockedHold } from '../unlocked.ts';

const UNPROTECTED = {
  reason: 'Unprotected',
  message:
    'NO LOCK IS TAKEN: the driver nop lets every writer in. Use the driver fcntl to protect the data.',
};

export function nopDriver(runtime: Runtime): LockDriver {
  return {
    contend: async () => unlockedContender(runtime, UNPROTECTED),
    adopt: (_, { saved }) => unlockedHold(saved),
    inquire: async () => ({ token: 0, holders: [], kernelLocked: false }),
    revoke: async () => {},
  };
}
