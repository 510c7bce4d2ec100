/** Names that the operator, the sidecar, the gate and the chart agree on. Imports nothing. */

export const GROUP = 'disklock.io';
export const VERSION = 'v1alpha1';
export const API_VERSION = `${GROUP}/${VERSION}`;

export const LOCKS_ANNOTATION = `${GROUP}/locks`;
export const TIMEOUT_ANNOTATION = `${GROUP}/timeout`;
/** On a DiskLock: break every holder whose token is at most this number. */
export const BREAK_ANNOTATION = `${GROUP}/break-token`;
/** Lets the operator cache only locked pods. Users can remove it, so no safety may rest on it. */
export const LOCKED_LABEL = `${GROUP}/locked`;
export const HELD_CONDITION = `${GROUP}/Held`;
export const IN_USE_FINALIZER = `${GROUP}/in-use`;

export const GATE_CONTAINER = 'disklock-gate';
export const GATE_COMMAND = ['node', '/opt/disklock/gate.mjs'] as const;
export const GATE_TIMEOUT_ENV = 'DISKLOCK_TIMEOUT_MS';

export const RUN_VOLUME = 'disklock-run';
export const RUN_DIR = '/run/disklock';
export const SOCKET_NAME = 'sock';
export const SOCKET_PATH = `${RUN_DIR}/${SOCKET_NAME}`;

/** Starts the name of a volume added for a claim that the pod locks but does not list. */
export const CLAIM_VOLUME_PREFIX = 'disklock-claim-';

/** Where the gate mounts the pod's volume of that name. */
export function gateMountPath(volumeName: string): string {
  return `/disklock/volumes/${volumeName}`;
}
