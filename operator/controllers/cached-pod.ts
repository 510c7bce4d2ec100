import * as z from 'zod';
import { askedLocks } from '../../crds/annotations.ts';
import { NamespacedMeta } from '../../crds/meta.ts';
import {
  BEFORE_MOUNT,
  CREATED_ANNOTATION,
  LOCKS_ANNOTATION,
  RESERVED_ANNOTATION,
  RESOLVED_ANNOTATION,
  VOLUMES_ANNOTATION,
} from '../../crds/names.ts';
import { attemptOn } from '../../crds/reservation.ts';
import { keyOf, podsAs } from '../../kube/resources.ts';

const PodCondition = z.object({
  type: z.string(),
  status: z.string(),
  reason: z.string().optional(),
  message: z.string().optional(),
  lastTransitionTime: z.string().nullish(),
});

/** What the operator keeps of a pod that asks for locks. */
const Pod = z.object({
  metadata: NamespacedMeta.extend({
    annotations: z
      .object({
        [LOCKS_ANNOTATION]: z.string().optional(),
        [VOLUMES_ANNOTATION]: z.string().optional(),
        [RESOLVED_ANNOTATION]: z.string().optional(),
        [CREATED_ANNOTATION]: z.string().optional(),
        [RESERVED_ANNOTATION]: z.string().optional(),
      })
      .optional(),
  }),
  spec: z.object({
    nodeName: z.string().optional(),
    schedulingGates: z.array(z.looseObject({ name: z.string() })).optional(),
  }),
  status: z
    .object({ phase: z.string().optional(), conditions: z.array(PodCondition).default([]) })
    .prefault({}),
});
export type Pod = z.infer<typeof Pod>;
export const pods = podsAs(Pod);

export function hasEnded({ status }: Pod): boolean {
  return status.phase === 'Succeeded' || status.phase === 'Failed';
}

export function isSchedulingGated({ spec }: Pod): boolean {
  return spec.schedulingGates?.some(({ name }) => name === BEFORE_MOUNT) ?? false;
}

export function awaitsBinding(pod: Pod): boolean {
  const { metadata, spec } = pod;
  const isEarly = metadata.labels?.[BEFORE_MOUNT] !== undefined || isSchedulingGated(pod);
  return isEarly && !spec.nodeName && metadata.deletionTimestamp === undefined;
}

/** The node that was last asked to take the pod's locks before its binding. */
export function reservationOf({ metadata }: Pod): { node: string; attempt: string } | undefined {
  const node = metadata.annotations?.[RESERVED_ANNOTATION];
  const attempt = node === undefined ? undefined : attemptOn(node, metadata.labels);
  return node === undefined || attempt === undefined ? undefined : { node, attempt };
}

export function askedLockKeys(pod: Pod): string[] {
  const { namespace, annotations } = pod.metadata;
  return hasEnded(pod) ? [] : askedLocks(annotations).map(({ name }) => keyOf({ namespace, name }));
}
