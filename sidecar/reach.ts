import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import type { LockRequest } from '../crds/annotations.ts';
import type { DiskLockSpec } from '../crds/disk-lock.ts';
import { quote } from '../crds/input-error.ts';
import { GATE_CONTAINER } from '../crds/names.ts';
import { Refusal } from '../locks/client/owner-api.ts';
import type { ResourceSpec } from '../locks/keeper/protocol.ts';
import { parseMountTable } from '../locks/storage/mount-table.ts';
import type { Notice } from '../locks/terms.ts';
import { resourcesOf } from './keeper-request.ts';
import type { NodeCgroups } from './node/cgroups.ts';
import { processOfContainer } from './node/containers.ts';
import { locationOfKey, type PlannedLock, planLock, type Sources } from './plan.ts';
import { containerNamesById, type Pod } from './pod.ts';
import type { Settings } from './settings.ts';

/* The gate is gone once a pod runs, so its volumes are reached through its own containers. */

export type Way = Readonly<{
  container: string;
  location: PlannedLock['location'];
  mountPoint: string;
}>;

/** The containers that have the claim as the gate had it. A subPath would give another lock. */
export function waysTo(
  { spec }: Pod,
  { claimName, path, lockspace }: DiskLockSpec,
  mayBeReadOnly: boolean,
): Way[] {
  const label = `claim ${claimName}`;
  const isOfClaim = ({ name }: Readonly<{ name: string }>): boolean =>
    spec.volumes.some(
      (it) => it.name === name && it.persistentVolumeClaim?.claimName === claimName,
    );
  const containers = [...spec.containers, ...spec.initContainers].filter(
    ({ name }) => name !== GATE_CONTAINER,
  );
  return containers.flatMap(({ name: container, volumeMounts, volumeDevices }) => [
    ...volumeMounts
      .filter((it) => isOfClaim(it) && !it.subPath && !it.subPathExpr)
      .filter(({ readOnly }) => !readOnly || mayBeReadOnly || lockspace !== undefined)
      .map(({ mountPath }) => posix.resolve('/', mountPath))
      .map((directory) => ({
        container,
        location: { directory, path, label },
        mountPoint: directory,
      })),
    ...volumeDevices
      .filter((it) => isOfClaim(it) && lockspace !== undefined && path === undefined)
      .map(({ devicePath }) => posix.parse(posix.resolve('/', devicePath)))
      .map(({ dir, base }) => ({
        container,
        location: { directory: dir, path: base, label },
        mountPoint: '/dev',
      })),
  ]);
}

export function unreachable(lock: string, { claimName = '' }: DiskLockSpec): Notice {
  const message = `To take ${quote(lock)} while it runs, the pod needs a running container that mounts the claim ${quote(claimName)} writable, with no subPath, at a path with no symlink. Add such a volumeMount.`;
  return { reason: 'ClaimNotMounted', message };
}

/** A process that has changed its root shows other things at the same path. */
function hasMountAt(pid: number, mountPoint: string): boolean {
  const table = parseMountTable(readFileSync(`/proc/${pid}/mountinfo`, 'utf8'));
  return ['/', mountPoint].every((path) => table.some((it) => it.mountPoint === path));
}

/** Throws a Refusal. */
export function reachLock(
  node: Readonly<{ cgroups: NodeCgroups; settings: Settings }>,
  pod: Pod,
  request: LockRequest,
  sources: Sources,
): ResourceSpec[] {
  const { uid } = pod.metadata;
  const cgroup = node.cgroups.findPod(uid);
  let pid: number | undefined;
  const planned = planLock(pod, request, sources, (spec) => {
    if (spec.claimName === undefined) return locationOfKey(spec);
    const marks = { uid, namesById: containerNamesById(pod) };
    for (const { container, location, mountPoint } of waysTo(
      pod,
      spec,
      request.mode === 'readonly',
    )) {
      pid = cgroup === undefined ? undefined : processOfContainer(marks, cgroup, container);
      if (pid !== undefined && hasMountAt(pid, mountPoint)) return location;
    }
    return unreachable(request.name, spec);
  });
  if ('reason' in planned) throw new Refusal(planned);
  return resourcesOf([planned], pid, node.settings);
}
