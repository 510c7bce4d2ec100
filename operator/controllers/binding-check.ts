import * as z from 'zod';
import { ObjectMeta } from '../../crds/meta.ts';
import { ApiError } from '../../kube/api-error.ts';
import type { Client } from '../../kube/client.ts';
import { keyOf, type Resource } from '../../kube/resources.ts';
import { BINDING_TIMEOUT_SECONDS, REHEARSED } from '../admission/binding.ts';
import { BINDING_PATH } from '../admission/webhook.ts';
import { OPERATOR_NAME } from '../settings.ts';
import { isSchedulingGated, type Pod, pods } from './cached-pod.ts';

/*
 * A Binding carries its pod's name and UID, and nothing else by which the API server could tell
 * that the pod asked for us. So we keep a webhook beside the chart's that lists those pods, and no
 * other pod's binding depends on the operator.
 */

const WEBHOOK = 'bindings.disklock.io';
/** A CEL expression can have 100,000, which is about 1,000 pods. Further ones stay at their gates. */
const LISTS_LENGTH_MAX = 90_000;

const Registration = z.object({
  metadata: ObjectMeta,
  webhooks: z.array(
    z.object({
      name: z.string(),
      clientConfig: z.looseObject({ service: z.looseObject({}) }),
      matchConditions: z.array(z.object({ expression: z.string() })).default([]),
    }),
  ),
});
const registrations: Resource<z.infer<typeof Registration>> = {
  apiVersion: 'admissionregistration.k8s.io/v1',
  kind: 'MutatingWebhookConfiguration',
  plural: 'mutatingwebhookconfigurations',
  schema: Registration,
};

function withRoomFor(due: readonly Pod[], kept: readonly Pod[]): Set<Pod> {
  const lengthOf = ({ metadata }: Pod): number => metadata.uid.length + keyOf(metadata).length + 6;
  const checked = new Set(kept);
  let length = kept.reduce((sum, pod) => sum + lengthOf(pod), 0);
  for (const pod of due.filter((it) => !checked.has(it))) {
    length += lengthOf(pod);
    if (length <= LISTS_LENGTH_MAX) checked.add(pod);
  }
  return checked;
}

/** A UID tells a pod from a later one of its name, but the old /bindings endpoint drops it. */
function conditionFor(checked: ReadonlySet<Pod>): string {
  const list = (of: (metadata: Pod['metadata']) => string): string =>
    JSON.stringify(Array.from(checked, ({ metadata }) => of(metadata)).sort());
  const byUid = `object.metadata.uid in ${list(({ uid }) => uid)}`;
  const byName = `(request.namespace + '/' + object.metadata.?name.orValue('')) in ${list(keyOf)}`;
  return `object.metadata.?uid.orValue('') != '' ? ${byUid} : ${byName}`;
}

/**
 * Sends the bindings of `due` to the operator, as far as there is room, and returns those that are.
 * A pod stays listed for as long as it is among `unbound`: the cache may not show that its gate is open.
 */
export async function checkBindingsOf(
  client: Client,
  { unbound, due }: Readonly<Record<'unbound' | 'due', readonly Pod[]>>,
  signal: AbortSignal,
): Promise<Pod[]> {
  const ref = { name: OPERATOR_NAME };
  const registration = await client.get(registrations, ref, signal);
  const charts = registration?.webhooks.find(({ name }) => name !== WEBHOOK);
  if (registration === undefined || charts === undefined) return [];
  const current = registration.webhooks.find(({ name }) => name === WEBHOOK);
  const listed = current?.matchConditions[0]?.expression;
  const kept = unbound.filter(
    (pod) => !isSchedulingGated(pod) || listed?.includes(pod.metadata.uid),
  );
  const checked = withRoomFor(due, kept);
  const expression = conditionFor(checked);
  const admitted = due.filter((pod) => checked.has(pod));
  if (checked.size === 0 ? !current : listed === expression) return admitted;
  const { clientConfig } = charts;
  const webhook = {
    admissionReviewVersions: ['v1'],
    sideEffects: 'NoneOnDryRun',
    failurePolicy: 'Fail',
    timeoutSeconds: BINDING_TIMEOUT_SECONDS,
    clientConfig: { ...clientConfig, service: { ...clientConfig.service, path: BINDING_PATH } },
    rules: [
      {
        apiGroups: [''],
        apiVersions: ['v1'],
        resources: ['pods/binding', 'bindings'],
        operations: ['CREATE'],
      },
    ],
    matchConditions: [{ name: 'locks-before-mount', expression }],
  };
  const body = {
    metadata: { resourceVersion: registration.metadata.resourceVersion },
    webhooks: [{ name: WEBHOOK, ...(checked.size === 0 ? { $patch: 'delete' } : webhook) }],
  };
  await client.patch(registrations, ref, { type: 'strategic', body }, signal);
  return admitted;
}

/** An API server takes a moment to load a changed webhook. A dry run shows that it has. */
export async function isBindingChecked(
  client: Client,
  { metadata: { namespace, name, uid } }: Pod,
  signal: AbortSignal,
): Promise<boolean> {
  const body = {
    apiVersion: 'v1',
    kind: 'Binding',
    metadata: { namespace, name, uid },
    target: { kind: 'Node', name: 'dry-run' },
  };
  try {
    await client.rehearse(pods, { namespace, name }, { subresource: 'binding', body }, signal);
    return false;
  } catch (error) {
    if (!(error instanceof ApiError) || error.code === 403) throw error;
    return error.message.includes(REHEARSED);
  }
}
