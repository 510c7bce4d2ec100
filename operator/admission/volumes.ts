import {
  EVERY_VOLUME,
  isObjectName,
  type LockRequest,
  mergeRequests,
} from '../../crds/annotations.ts';
import { type DiskLock, guardsWholeClaim, isCreatedByUs } from '../../crds/disk-lock.ts';
import { InputError, quote } from '../../crds/input-error.ts';
import { LOCKS_ANNOTATION, SOCKET_NAME, VOLUMES_ANNOTATION } from '../../crds/names.ts';
import type { Pod } from './pod.ts';

/** The DiskLock of a claim. `lock` is undefined if it is yet to be created. */
export type ClaimLock = LockRequest & Readonly<{ lock: DiskLock | undefined; isOurs: boolean }>;

const SUBJECT = `The annotation ${VOLUMES_ANNOTATION}`;
const NAMES_SHOWN_MAX = 8;

/** Turns volumes' names into their claims'. A named volume's mode overrides that of `*`. */
export function claimsOfVolumes(pod: Pod, asked: readonly LockRequest[]): LockRequest[] {
  const claims = new Map<string, string>();
  for (const { name, persistentVolumeClaim: source } of pod.spec.volumes) {
    if (source?.claimName) claims.set(name, source.claimName);
  }
  const modes = new Map(asked.map(({ name, mode }) => [name, mode]));
  for (const name of modes.keys()) {
    const isFound = name === EVERY_VOLUME ? claims.size > 0 : claims.has(name);
    if (!isFound) throw noClaim(pod, name, claims);
  }
  const requests = [...claims].flatMap(([volume, name]) => {
    const mode = modes.get(volume) ?? modes.get(EVERY_VOLUME);
    if (mode === undefined) return [];
    // The API server takes any text as a claimName, and this one goes into the list of locks.
    if (isObjectName(name)) return [{ name, mode }];
    const problem = `The volume ${quote(volume)} has ${quote(name)}, which cannot be a claim's name.`;
    throw new InputError(problem, 'Correct its claimName.');
  });
  return mergeRequests(SUBJECT, requests);
}

function noClaim(pod: Pod, name: string, claims: ReadonlyMap<string, string>): InputError {
  const known = [...claims.keys()].slice(0, NAMES_SHOWN_MAX).map(quote).join(', ');
  const remedy = known
    ? `Name a volume that has a claim: ${known}.`
    : 'Give the pod a persistentVolumeClaim volume, or remove the annotation.';
  const volume = pod.spec.volumes.find((it) => it.name === name);
  const meant = [...claims].find(([, claim]) => claim === name)?.[0];
  const refusal = (why: string, advice = remedy): InputError =>
    new InputError(`${SUBJECT} has ${quote(name)}, ${why}.`, advice);
  if (name === EVERY_VOLUME) return refusal('but the pod has no claim that others could share');
  if (volume?.ephemeral !== undefined) return refusal('which is ephemeral, so nobody shares it');
  if (volume !== undefined) return refusal('which is not a persistentVolumeClaim volume');
  if (meant !== undefined) return refusal('which is a claim', `Name its volume, ${quote(meant)}.`);
  return refusal('but the pod has no such volume');
}

/**
 * A claim's DiskLock is the one that it has already, whatever its name: a second one could keep its
 * lock elsewhere, and the two would not exclude each other. Throws an InputError.
 */
export function lockOfClaim(claim: LockRequest, inNamespace: readonly DiskLock[]): ClaimLock {
  const onClaim = inNamespace.filter(({ spec }) => spec.claimName === claim.name);
  const [lock, rival] = onClaim.filter(({ spec }) => guardsWholeClaim(spec));
  const subject = `${SUBJECT} cannot lock the claim ${quote(claim.name)}:`;
  if (lock && rival) {
    const problem = `${subject} the DiskLocks "${lock.metadata.name}" and "${rival.metadata.name}" both guard it.`;
    throw new InputError(problem, `Delete one, or choose one in ${LOCKS_ANNOTATION}.`);
  }
  if (lock) return { ...claim, name: lock.metadata.name, lock, isOurs: isCreatedByUs(lock) };
  if (onClaim[0]) {
    const problem = `${subject} the DiskLock "${onClaim[0].metadata.name}" guards one file in it, and a lock on the whole claim would not exclude its holders.`;
    throw new InputError(problem, `Name the files' DiskLocks in ${LOCKS_ANNOTATION}.`);
  }
  if (claim.name === SOCKET_NAME || inNamespace.some((it) => it.metadata.name === claim.name)) {
    const problem = `${subject} its DiskLock would have the same name, which is taken.`;
    throw new InputError(problem, 'Create a DiskLock for the claim under another name.');
  }
  return { ...claim, lock: undefined, isOurs: true };
}
