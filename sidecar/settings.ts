import * as z from 'zod';
import { LogLevel, Port, readEnvironment } from '../kube/environment.ts';
import type { Fencing } from '../locks/watchdog/protocol.ts';

const AbsolutePath = z.string().trim().startsWith('/');

const Environment = z.object({
  DISKLOCK_NODE_NAME: z.string().min(1),
  DISKLOCK_NAMESPACE: z.string().min(1).default('disklock-system'),
  DISKLOCK_KUBELET_DIR: AbsolutePath.default('/var/lib/kubelet'),
  DISKLOCK_NODE_RUN_DIR: AbsolutePath.default('/run/disklock-node'),
  DISKLOCK_HEALTH_PORT: Port.default(8081),
  DISKLOCK_CUT_OFF: z.enum(['Alone', 'Always', 'Never']).default('Alone'),
  DISKLOCK_RESET_NODE: z.stringbool().default(false),
  DISKLOCK_WATCHDOG_DEVICE: z.string().default('/dev/watchdog'),
  DISKLOCK_TRUSTED_FILESYSTEMS: z.string().default(''),
  DISKLOCK_LOG_LEVEL: LogLevel.default('info'),
});

export type Settings = Readonly<{
  nodeName: string;
  /** Where the Lockspaces' pods are. */
  namespace: string;
  /** Where this process sees the node's files. The two directories are as the node sees them. */
  nodeRoot: string;
  kubeletDirectory: string;
  runDirectory: string;
  healthPort: number;
  fencing: Fencing;
  trustedFilesystems: readonly string[];
  logLevel: string;
}>;

export function readSettings(env: NodeJS.ProcessEnv): Settings {
  const data = readEnvironment('sidecar', Environment, env);
  const nodeRoot = '/proc/1/root';
  const device = data.DISKLOCK_WATCHDOG_DEVICE;
  return {
    nodeName: data.DISKLOCK_NODE_NAME,
    namespace: data.DISKLOCK_NAMESPACE,
    nodeRoot,
    kubeletDirectory: data.DISKLOCK_KUBELET_DIR,
    runDirectory: data.DISKLOCK_NODE_RUN_DIR,
    healthPort: data.DISKLOCK_HEALTH_PORT,
    fencing: {
      cutOff: data.DISKLOCK_CUT_OFF,
      resetNode: data.DISKLOCK_RESET_NODE,
      watchdogDevice: device === '' ? '' : `${nodeRoot}${device}`,
    },
    trustedFilesystems: data.DISKLOCK_TRUSTED_FILESYSTEMS.split(/[\s,]+/).filter(Boolean),
    logLevel: data.DISKLOCK_LOG_LEVEL,
  };
}
