import { posix } from 'node:path';
import type { Mode } from '../../crds/annotations.ts';
import type { DiskLockSpec } from '../../crds/disk-lock.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import type { Lockspace } from '../../crds/lockspace.ts';
import {
  CLAIM_VOLUME_PREFIX,
  GATE_CONTAINER,
  GATE_DEVICES,
  gateMountPath,
} from '../../crds/names.ts';
import { containersOf, type Device, type Mount, type Pod, type Volume } from './pod.ts';

export type WantedLock = Readonly<{
  name: string;
  mode: Mode;
  spec: DiskLockSpec;
  lockspace: Lockspace | undefined;
  /** Its claim is a raw block device. */
  isDevice: boolean;
}>;

export type ClaimPlan = Readonly<{
  addedVolumes: Volume[];
  gateMounts: Mount[];
  gateDevices: Device[];
}>;

/** How the gate reaches each locked claim. Throws an InputError if the pod cannot be locked so. */
export function planClaims(pod: Pod, locks: readonly WantedLock[]): ClaimPlan {
  refuseTwins(locks);
  const plan: ClaimPlan = { addedVolumes: [], gateMounts: [], gateDevices: [] };
  for (const [claimName, ofClaim] of Map.groupBy(locks, (lock) => lock.spec.claimName)) {
    if (claimName === undefined) continue;
    const listed = volumesOfClaim(pod, claimName);
    for (const lock of ofClaim) {
      refuseEphemeral(pod, lock, listed);
      if (lock.isDevice) refuseUnsuitedDevice(pod, lock, listed);
      if (lock.mode === 'readonly') refuseWritableMounts(pod, lock, listed);
      else if (lock.lockspace === undefined) refuseReadOnlySource(lock, listed);
    }
    const readOnly = ofClaim.every((lock) => lock.mode === 'readonly');
    // A second entry for a claim that is already listed would hang the pod in the kubelet.
    const name = listed[0]?.name ?? freeVolumeName([...pod.spec.volumes, ...plan.addedVolumes]);
    if (listed.length === 0) plan.addedVolumes.push({ name, persistentVolumeClaim: { claimName } });
    if (ofClaim.some(({ isDevice }) => isDevice)) {
      plan.gateDevices.push({ name, devicePath: `${GATE_DEVICES}/${name}` });
    } else {
      plan.gateMounts.push({ name, mountPath: gateMountPath(name), ...(readOnly && { readOnly }) });
    }
  }
  return plan;
}

function volumesOfClaim(pod: Pod, claimName: string): Volume[] {
  return pod.spec.volumes.filter((it) => it.persistentVolumeClaim?.claimName === claimName);
}

/** Undefined if none of the pod's own containers has the claim, so that only the claim can tell. */
export function useOfClaim(pod: Pod, claimName: string): 'device' | 'mount' | undefined {
  const names = volumesOfClaim(pod, claimName).map(({ name }) => name);
  const own = containersOf(pod).filter(({ name }) => name !== GATE_CONTAINER);
  const isOurs = ({ name }: Device | Mount): boolean => names.includes(name);
  if (own.some(({ volumeDevices }) => volumeDevices?.some(isOurs))) return 'device';
  return own.some(({ volumeMounts }) => volumeMounts?.some(isOurs)) ? 'mount' : undefined;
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
    const place = spec.key ?? posix.join(spec.claimName ?? '', spec.path ?? '.');
    const naming = spec.key === undefined ? (spec.keyFrom ?? 'Volume') : 'key';
    const id = JSON.stringify([spec.lockspace, naming, place]);
    const twin = seen.get(id);
    if (twin !== undefined) {
      const problem = `The DiskLocks "${twin}" and "${name}" both guard ${quote(place)}, so the pod could wait for itself.`;
      throw new InputError(problem, 'Ask for only one of them.');
    }
    seen.set(id, name);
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

function refuseUnsuitedDevice(
  pod: Pod,
  { name, mode, spec }: WantedLock,
  listed: readonly Volume[],
): void {
  const subject = `The DiskLock "${name}" guards the claim "${spec.claimName}", a raw block device`;
  if (spec.lockspace === undefined || spec.path !== undefined) {
    const problem = `${subject}, which has no files and no room for a lock's record.`;
    throw new InputError(problem, 'Create the DiskLock with a lockspace and no path.');
  }
  const isWritable = listed.some((it) => !it.persistentVolumeClaim?.readOnly);
  if (mode !== 'readonly' || !isWritable || useOfClaim(pod, spec.claimName ?? '') !== 'device')
    return;
  throw new InputError(
    `${subject} that this pod can write to, and readonly takes no lock.`,
    'Set persistentVolumeClaim.readOnly on the volume, or ask for the lock as exclusive or shared.',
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
