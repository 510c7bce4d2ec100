// What the package exports. It runs on Node 20, and imports nothing but zod and Node's own modules.
export { type LockRequest, MODES, type Mode } from './crds/annotations.ts';
export { DiskLock, DiskLockSpec, DiskLockStatus, Party } from './crds/disk-lock.ts';
export { LockNode, LockNodeSpec, LockNodeStatus } from './crds/lock-node.ts';
export { LockHandover, LockHandoverSpec, LockHandoverStatus } from './crds/lock-handover.ts';
export { Lockspace, LockspaceSpec, LockspaceStatus } from './crds/lockspace.ts';
export { Condition } from './crds/meta.ts';
export { API_VERSION, HELD_CONDITION, LOCKS_ANNOTATION, SOCKET_PATH } from './crds/names.ts';
export {
  type AcquireOptions,
  LockClient,
  type LockEvent,
  type LocksView,
  RefusedError,
} from './locks/client/pod-client.ts';
