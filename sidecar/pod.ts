import * as z from 'zod';
import { hasRequest } from '../crds/annotations.ts';
import { list, NamespacedMeta } from '../crds/meta.ts';
import { BEFORE_MOUNT, GATE_CONTAINER } from '../crds/names.ts';

const Container = z.object({
  name: z.string(),
  volumeMounts: list(
    z.object({
      name: z.string(),
      mountPath: z.string(),
      readOnly: z.boolean().optional(),
      subPath: z.string().optional(),
      subPathExpr: z.string().optional(),
    }),
  ),
  volumeDevices: list(z.object({ name: z.string(), devicePath: z.string() })),
});

const ContainerState = z.object({
  running: z.object({}).optional(),
  waiting: z.object({}).optional(),
  terminated: z.object({ reason: z.string().optional() }).optional(),
});

const ContainerStatus = z.object({
  name: z.string(),
  containerID: z.string().optional(),
  restartCount: z.number().optional(),
  state: ContainerState.optional(),
  lastState: ContainerState.optional(),
});

/** This must accept every pod, since one that cannot be read looks as if it had been deleted. */
export const Pod = z.object({
  metadata: NamespacedMeta.extend({ creationTimestamp: z.string() }),
  spec: z.object({
    nodeName: z.string().optional(),
    runtimeClassName: z.string().optional(),
    initContainers: list(Container),
    containers: list(Container),
    volumes: list(
      z.object({
        name: z.string(),
        persistentVolumeClaim: z.object({ claimName: z.string() }).optional(),
      }),
    ),
  }),
  status: z
    .object({
      phase: z.string().optional(),
      initContainerStatuses: list(ContainerStatus),
      containerStatuses: list(ContainerStatus),
    })
    .prefault({}),
});
export type Pod = z.infer<typeof Pod>;
export type Container = z.infer<typeof Container>;

/** Which pod. It outlives the Pod object, in the labels of the keeper's owner. */
export type PodName = Readonly<{ uid: string; namespace: string; name: string }>;

export function asksForLocks(pod: Pod): boolean {
  return hasRequest(pod.metadata.annotations);
}

export function locksBeforeMount(pod: Pod | undefined): boolean {
  return pod?.metadata.labels?.[BEFORE_MOUNT] !== undefined;
}

/** A static pod runs from its file, whatever was added to its mirror. */
export function gateOf(pod: Pod): Container | undefined {
  if (pod.metadata.annotations?.['kubernetes.io/config.mirror'] !== undefined) return undefined;
  return pod.spec.initContainers.find(({ name }) => name === GATE_CONTAINER);
}

export function isGateRunning(pod: Pod): boolean {
  return pod.status.initContainerStatuses.some(
    ({ name, state }) => name === GATE_CONTAINER && state?.running !== undefined,
  );
}

/** The containers that may run only under a grant. Ephemeral ones are left to admission. */
export function guardedContainers({ spec }: Pod): string[] {
  const names = [...spec.initContainers, ...spec.containers].map(({ name }) => name);
  return names.filter((name) => name !== GATE_CONTAINER);
}

/** Container names by the runtime's id, as far as the kubelet has reported them. */
export function containerNamesById(pod: Pod | undefined): Map<string, string> {
  const { initContainerStatuses = [], containerStatuses = [] } = pod?.status ?? {};
  return new Map(
    [...initContainerStatuses, ...containerStatuses].flatMap(({ name, containerID }) => {
      const id = containerID?.split('://')[1];
      return id ? [[id, name] as const] : [];
    }),
  );
}

/** `unknown` lasts until the first complete list of pods, and never means that the pod has ended. */
export type Life = 'unknown' | 'live' | 'finished' | 'deleted';

export function lifeOf(pod: Pod | undefined, isSynced: boolean): Life {
  if (!isSynced) return 'unknown';
  if (pod === undefined || pod.metadata.deletionTimestamp !== undefined) return 'deleted';
  return pod.status.phase === 'Succeeded' || pod.status.phase === 'Failed' ? 'finished' : 'live';
}
