// Whether the install serves. Ready pods do not show it: their status and endpoints can lag.
import type { V1Pod } from '@kubernetes/client-node';
import { pathOf } from '../../cluster/api.ts';
import { type Cluster, SYSTEM_NAMESPACE } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import { writerPod } from './manifests.ts';
import { readySidecar } from './node-probes.ts';

const OUR_PODS = pathOf('pods', SYSTEM_NAMESPACE);
const HEALTH_PORT = 8081;

export function operators(cluster: Cluster): Promise<V1Pod[]> {
  return cluster.list('pods', SYSTEM_NAMESPACE, 'app.kubernetes.io/component=operator');
}

export async function scaleOperator(cluster: Cluster, replicas: number): Promise<void> {
  await cluster.kubectl([
    `--namespace=${SYSTEM_NAMESPACE}`,
    'patch',
    'deployment/disklock-operator',
    '--field-manager=helm',
    `--patch=${JSON.stringify({ spec: { replicas } })}`,
  ]);
  await until(`${replicas} operators`, async () => (await operators(cluster)).length === replicas);
  if (replicas > 0) await untilServing(cluster);
}

/** Waits until both nodes, every pod of ours and the webhook are at work. */
export async function untilServing(cluster: Cluster): Promise<void> {
  await cluster.nodesReady();
  await until('the install to serve', () => checkServing(cluster).then(() => true));
}

/** Rejects with what does not answer. */
export async function checkServing(cluster: Cluster): Promise<void> {
  const names = await Promise.all(cluster.nodes.map((node) => readySidecar(cluster, node)));
  for (const { metadata, status } of await operators(cluster)) {
    if (metadata?.deletionTimestamp || !status?.containerStatuses?.[0]?.ready) {
      throw new Error(`${metadata?.name} is not ready.`);
    }
    names.push(metadata?.name ?? '');
  }
  for (const name of names) {
    // After a reboot, a pod of the last boot shows as ready until its kubelet speaks.
    const answer = await cluster.api('GET', `${OUR_PODS}/${name}:${HEALTH_PORT}/proxy/readyz`);
    if (answer === undefined) throw new Error(`${name} is gone.`);
  }
  await checkWebhook(cluster);
}

/** Only the operator refuses a pod in these words, and it does so without any lookup. */
async function checkWebhook(cluster: Cluster): Promise<void> {
  const pod = writerPod('probe', cluster.testImage, { locks: 'data:probe' });
  const path = `${pathOf('pods', 'default')}/probe?fieldManager=probe&dryRun=All`;
  const answer = await cluster.api('PATCH', path, pod).catch(String);
  if (!answer?.includes('unknown mode')) throw new Error(`The webhook is down: ${answer}`);
}
