import { posix } from 'node:path';
import type { Mode } from '../../crds/annotations.ts';
import type { DiskLockSpec } from '../../crds/disk-lock.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import { CLAIM_VOLUME_PREFIX, gateMountPath } from '../../crds/names.ts';
import { containersOf, type Mount, type Pod, type Volume } from './pod.ts';

export type WantedLock = Readonly<{ name: string; mode: Mode; spec: DiskLockSpec }>;

export type ClaimPlan = Readonly<{ addedVolumes: Volume[]; gateMounts: Mount[] }>;

/** How the gate reaches each locked claim. Throws an InputError if the pod cannot be locked so. */
export function planClaims(pod: Pod, locks: readonly WantedLock[]): ClaimPlan {
  refuseTwins(locks);
  const plan: ClaimPlan = { addedVolumes: [], gateMounts: [] };
  for (const [claimName, ofClaim] of Map.groupBy(locks, (lock) => lock.spec.claimName)) {
    const listed = pod.spec.volumes.filter(
      (it) => it.persistentVolumeClaim?.claimName === claimName,
    );
    for (const lock of ofClaim) {
      refuseEphemeral(pod, lock, listed);
      refuseBlockDevice(pod, lock, listed);
      if (lock.mode === 'readonly') refuseWritableMounts(pod, lock, listed);
      else refuseReadOnlySource(lock, listed);
    }
    const readOnly = ofClaim.every((lock) => lock.mode === 'readonly');
    // A second entry for a claim that is already listed would hang the pod in the kubelet.
    const name = listed[0]?.name ?? freeVolumeName([...pod.spec.volumes, ...plan.addedVolumes]);
    if (listed.length === 0) plan.addedVolumes.push({ name, persistentVolumeClaim: { claimName } });
    plan.gateMounts.push({ name, mountPath: gateMountPath(name), ...(readOnly && { readOnly }) });
  }
  return plan;
}

function freeVolumeName(volumes: readonly Volume[]): string {
  for (let index = 0; ; index++) {
    const name = `${CLAIM_VOLUME_PREFIX}${index}`;
    if (!volumes.some((volume) => volume.name === name)) return name;
  }
}

function refuseTwins(locks: readonly WantedLock[]): void {
  const seen = new Map<string, string>();
  for (const { name, spec } of locks) {
    const place = posix.join(spec.claimName, spec.path ?? '.');
    const twin = seen.get(place);
    if (twin !== undefined) {
      const problem = `The DiskLocks "${twin}" and "${name}" both guard ${quote(place)}, so the pod could wait for itself.`;
      throw new InputError(problem, 'Ask for only one of them.');
    }
    seen.set(place, name);
  }
}

function refuseEphemeral(pod: Pod, { name, spec }: WantedLock, listed: readonly Volume[]): void {
  const volume = pod.spec.volumes.find(
    (it) =>
      it.ephemeral !== undefined &&
      (spec.claimName === `${pod.metadata.name}-${it.name}` ||
        (spec.claimName === it.name && listed.length === 0)),
  );
  if (volume === undefined) return;
  throw new InputError(
    `The DiskLock "${name}" points at the ephemeral volume ${quote(volume.name)}, which belongs to this pod alone, so a lock would exclude nobody.`,
    'Mount a PersistentVolumeClaim that the pods share, or remove the lock.',
  );
}

function refuseBlockDevice(pod: Pod, { name, spec }: WantedLock, listed: readonly Volume[]): void {
  const devices = containersOf(pod).flatMap((container) => container.volumeDevices ?? []);
  if (!devices.some((device) => listed.some((volume) => volume.name === device.name))) return;
  throw new InputError(
    `The DiskLock "${name}" guards the claim "${spec.claimName}", which this pod uses as a raw block device, and a lock needs a file system.`,
    'Point the DiskLock at a claim with volumeMode: Filesystem.',
  );
}

function refuseReadOnlySource({ name, mode }: WantedLock, listed: readonly Volume[]): void {
  const volume = listed.find((it) => it.persistentVolumeClaim?.readOnly === true);
  if (volume === undefined) return;
  throw new InputError(
    `The volume ${quote(volume.name)} sets persistentVolumeClaim.readOnly, so the ${mode} lock "${name}" cannot be recorded on it.`,
    `Move readOnly: true to the containers' volumeMounts, or ask for "${name}:readonly", which takes no lock.`,
  );
}

function refuseWritableMounts(
  pod: Pod,
  { name, spec }: WantedLock,
  listed: readonly Volume[],
): void {
  const writable = listed.filter((it) => !it.persistentVolumeClaim?.readOnly).map((it) => it.name);
  for (const container of containersOf(pod)) {
    const mount = container.volumeMounts?.find(
      (it) => writable.includes(it.name) && !it.readOnly && reaches(it, spec.path),
    );
    if (mount === undefined) continue;
    throw new InputError(
      `The pod asks for "${name}" as readonly, which takes no lock, but the container ${quote(container.name)} can write to it at ${quote(mount.mountPath)}.`,
      'Set readOnly: true on that volumeMount, or ask for the lock as exclusive or shared.',
    );
  }
}

/** A mount with subPathExpr has no subPath, so it counts as the whole volume. */
function reaches(mount: Mount, lockedPath: string | undefined): boolean {
  if (lockedPath === undefined) return true;
  return posix.join('/', lockedPath, '/').startsWith(posix.join('/', mount.subPath ?? '', '/'));
}
