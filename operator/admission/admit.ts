import type { LockRequest } from '../../crds/annotations.ts';
import type { DiskLock } from '../../crds/disk-lock.ts';
import { InputError } from '../../crds/input-error.ts';
import type { Ref } from '../../kube/resources.ts';
import type { WantedLock } from './claims.ts';
import { type GateSettings, inject, type PatchOperation } from './inject.ts';
import type { Pod } from './pod.ts';
import { readRequest } from './request.ts';

export type FindLock = (ref: Ref) => Promise<DiskLock | undefined>;

export type Decision =
  | { kind: 'admit'; patch: PatchOperation[]; warnings: string[] }
  | { kind: 'refuse'; message: string };

/** Decides on a new pod. Rejects only if it cannot tell, which must refuse the pod too. */
export async function admit(
  pod: Pod,
  namespace: string,
  findLock: FindLock,
  gate: GateSettings,
): Promise<Decision> {
  try {
    const request = readRequest(pod);
    if (request === undefined) return { kind: 'admit', patch: [], warnings: [] };
    const found = await Promise.all(request.locks.map(({ name }) => findLock({ namespace, name })));
    const locks = request.locks.map((lock, index) => resolve(pod, namespace, lock, found[index]));
    const patch = inject(pod, { locks, timeoutMs: request.timeoutMs }, gate);
    const warnings = locks
      .filter(({ spec }) => spec.driver === 'nop')
      .map(({ name }) => `The DiskLock "${name}" has driver: nop, so it protects nothing.`);
    return { kind: 'admit', patch, warnings };
  } catch (error) {
    if (error instanceof InputError) return { kind: 'refuse', message: error.message };
    throw error;
  }
}

function resolve(
  pod: Pod,
  namespace: string,
  request: LockRequest,
  lock: DiskLock | undefined,
): WantedLock {
  if (lock === undefined) throw missing(pod, namespace, request.name);
  if (lock.metadata.deletionTimestamp !== undefined) {
    const problem = `The DiskLock "${request.name}" is being deleted, and goes once its holders end.`;
    throw new InputError(problem, 'Create it again after that.');
  }
  return { ...request, spec: lock.spec };
}

/** Without the DiskLock we do not know which claim to mount, and a pod cannot gain one later. */
function missing(pod: Pod, namespace: string, name: string): InputError {
  const problem = `There is no DiskLock "${name}" in the namespace "${namespace}".`;
  const volume = pod.spec.volumes.find((it) => it.name === name);
  if (volume?.ephemeral !== undefined) {
    const remedy = `The volume "${name}" is ephemeral, so no other pod shares it and it needs no lock: remove the annotation.`;
    return new InputError(problem, remedy);
  }
  const claim = volume?.persistentVolumeClaim?.claimName ?? 'YOUR-CLAIM';
  const manifest = `{apiVersion: disklock.io/v1alpha1, kind: DiskLock, metadata: {name: ${name}}, spec: {claimName: ${claim}}}`;
  return new InputError(
    problem,
    `Correct the name, or create it: ${manifest}. A Deployment, StatefulSet or Job then tries again by itself.`,
  );
}
