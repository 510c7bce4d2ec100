import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import type { Boot } from './terms.ts';

export function currentBootId(root = ''): string {
  return readFileSync(`${root}/proc/sys/kernel/random/boot_id`, 'utf8').trim();
}

/**
 * `names` tell this host from others, as cloned machines can share a machine id. `root` is where
 * the host's files are.
 */
export function currentBoot(names: readonly string[], root = ''): Boot {
  const file = `${root}/etc/machine-id`;
  const machineId = existsSync(file) ? readFileSync(file, 'utf8').trim() : '';
  const digest = createHash('sha256').update(JSON.stringify([machineId, ...names]));
  return { hostId: digest.digest('hex').slice(0, 24), bootId: currentBootId(root) };
}
