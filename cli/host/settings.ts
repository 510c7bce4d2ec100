import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { type Fencing, fencingSchema } from '../../locks/watchdog/protocol.ts';
import { parseChoice } from '../flag-values.ts';

export type HostSettings = Readonly<{
  runDirectory: string;
  fencing: Fencing;
  trustedFilesystems: string[];
}>;

/** Not XDG_RUNTIME_DIR, which a logout removes while commands may still run. */
function defaultRunDirectory(): string {
  const uid = process.geteuid?.();
  return uid === 0 ? '/run/disklock-host' : join(tmpdir(), `disklock-${uid}`);
}

/** What the chart's values are to a node. */
export function hostSettings(env: NodeJS.ProcessEnv): HostSettings {
  const choose = <T extends string>(name: string, choices: readonly T[], fallback: T): T =>
    parseChoice(name, choices, env[name] || fallback);
  return {
    runDirectory: resolve(env.DISKLOCK_RUN_DIR || defaultRunDirectory()),
    fencing: {
      cutOff: choose('DISKLOCK_CUT_OFF', fencingSchema.shape.cutOff.options, 'Alone'),
      resetNode: choose('DISKLOCK_RESET_NODE', ['true', 'false'], 'false') === 'true',
      watchdogDevice: env.DISKLOCK_WATCHDOG_DEVICE || '/dev/watchdog',
    },
    trustedFilesystems: env.DISKLOCK_TRUSTED_FILESYSTEMS?.split(/[\s,]+/).filter(Boolean) ?? [],
  };
}
