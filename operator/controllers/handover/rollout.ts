import * as z from 'zod';
import type { DiskLock, Party } from '../../../crds/disk-lock.ts';
import { hasFinished } from '../../../crds/lock-handover.ts';
import { hasCode } from '../../../kube/api-error.ts';
import { keyOf, lockHandovers, type Resource } from '../../../kube/resources.ts';
import { askedLockKeys, awaitsBinding, type Pod } from '../cached-pod.ts';
import type { Caches } from '../caches.ts';
import type { Context } from '../context.ts';
import { listed } from '../wording.ts';
import { isLeaving, OwnedMeta, type WholePod, wholePods } from './pods.ts';

const TEMPLATE_LABEL = 'pod-template-hash';
const REVISION_ANNOTATION = 'deployment.kubernetes.io/revision';
/** An undo changes the revisions and no pod, and we watch no Deployment. */
const LOOK_AGAIN_MS = 2_000;
const RETRY_AFTER_MS = 10_000;
/** As long as a Deployment's default progressDeadlineSeconds. */
const TIMEOUT = '10m';

const Workload = z.object({ metadata: OwnedMeta });
type Workload = z.infer<typeof Workload>;
const workloads = (kind: string): Resource<Workload> => ({
  apiVersion: 'apps/v1',
  kind,
  plural: `${kind.toLowerCase()}s`,
  schema: Workload,
});
const [replicaSets, deployments] = [workloads('ReplicaSet'), workloads('Deployment')];

type Obstacle = Readonly<{ lock: DiskLock; holder: Party; pod: Pod | undefined }>;

/** Who keeps this pod waiting, as the DiskLocks show it. */
function obstaclesOf(caches: Caches, pod: Pod): Obstacle[] {
  const { namespace, name } = pod.metadata;
  return askedLockKeys(pod).flatMap((key) => {
    const lock = caches.locks.get(key);
    const mode = awaitsBinding(pod)
      ? 'exclusive'
      : lock?.status?.waiters.find((it) => it.pod === name)?.mode;
    if (!lock || mode === undefined) return [];
    return (lock.status?.holders ?? [])
      .filter(
        (holder) => holder.pod !== name && (mode === 'exclusive' || holder.mode === 'exclusive'),
      )
      .map((holder) => ({
        lock,
        holder,
        pod: holder.external ? undefined : caches.pods.get(keyOf({ namespace, name: holder.pod })),
      }));
  });
}

/**
 * A Deployment keeps its old pod until the new one is Ready, and that waits for the old one's lock.
 * This breaks the circle with a cold handover. Returns when to look again.
 */
export async function reconcileRollout(
  context: Context,
  key: string,
  signal: AbortSignal,
): Promise<number | undefined> {
  const { caches, events } = context;
  const waiter = caches.pods.get(key);
  const templateOf = (pod: Pod | undefined): string | undefined =>
    pod?.metadata.labels?.[TEMPLATE_LABEL];
  if (!waiter || !templateOf(waiter) || waiter.metadata.deletionTimestamp !== undefined)
    return undefined;
  const obstacles = obstaclesOf(caches, waiter);
  const old = obstacles.find(
    ({ pod }) => templateOf(pod) && templateOf(pod) !== templateOf(waiter),
  )?.pod;
  if (!old) return undefined;
  const [target, source] = await Promise.all(
    [waiter, old].map((it) => lineageOf(context, it, signal)),
  );
  if (!target || !source || target.deployment.metadata.uid !== source.deployment.metadata.uid)
    return undefined;
  if (!target.isNewest || source.isNewest || isLeaving(source.pod)) return LOOK_AGAIN_MS;

  const remedy = whyNoHandover(waiter, obstacles);
  if (remedy === undefined) await handOver(context, source.pod, target.pod, signal);
  else {
    const locks = listed([...new Set(obstacles.map(({ lock }) => lock.metadata.name))]);
    const message = `The new pod ${waiter.metadata.name} waits for ${locks}, which the old pod ${old.metadata.name} keeps until the new one is Ready. ${remedy}`;
    const notice = { type: 'Warning', reason: 'RolloutStalled', message } as const;
    await events.record(wholePods, waiter.metadata, notice, '');
    await events.record(deployments, target.deployment.metadata, notice, '');
    return undefined;
  }
  return LOOK_AGAIN_MS;
}

function whyNoHandover(waiter: Pod, obstacles: readonly Obstacle[]): string | undefined {
  const recreate = 'Delete the old pod, or give the Deployment the strategy Recreate';
  if (awaitsBinding(waiter))
    return `${recreate}: a lock with acquire: BeforeMount cannot be handed over.`;
  const unwilling = obstacles.find(({ lock }) => lock.spec.rollout === 'Wait')?.lock;
  if (unwilling)
    return `${recreate}, or set rollout: Handover on the DiskLock ${unwilling.metadata.name}.`;
  const holders = new Set(obstacles.map(({ holder }) => holder.pod));
  return holders.size > 1
    ? `${recreate}: a handover has one source, and ${holders.size} pods are in the way.`
    : undefined;
}

async function lineageOf(
  { client }: Context,
  { metadata }: Pod,
  signal: AbortSignal,
): Promise<Readonly<{ pod: WholePod; deployment: Workload; isNewest: boolean }> | undefined> {
  const ownerOf = async (
    child: Workload | undefined,
    resource: Resource<Workload>,
  ): Promise<Workload | undefined> => {
    const ref = child?.metadata.ownerReferences.find(
      ({ controller, kind }) => controller && kind === resource.kind,
    );
    const owner =
      ref &&
      (await client.get(resource, { namespace: metadata.namespace, name: ref.name }, signal));
    return owner?.metadata.uid === ref?.uid ? owner : undefined;
  };
  const pod = await client.get(wholePods, metadata, signal);
  const replicaSet = await ownerOf(pod, replicaSets);
  const deployment = await ownerOf(replicaSet, deployments);
  if (!pod || !replicaSet || !deployment) return undefined;
  const [own, newest] = [replicaSet, deployment].map(
    (it) => it.metadata.annotations?.[REVISION_ANNOTATION],
  );
  return { pod, deployment, isNewest: own === newest };
}

async function handOver(
  { client, caches }: Context,
  source: WholePod,
  target: WholePod,
  signal: AbortSignal,
): Promise<void> {
  const { namespace, name: to, uid } = target.metadata;
  const from = source.metadata.name;
  if ([from, to].some((name) => caches.handoversOfPod(keyOf({ namespace, name })).length > 0))
    return;
  const ref = { namespace, name: `${to.slice(0, 240)}-${source.metadata.uid.slice(0, 8)}` };
  const earlier = caches.handovers.get(keyOf(ref));
  if (earlier) {
    const isDue =
      hasFinished(earlier) && Date.now() - Date.parse(earlier.status?.since ?? '') > RETRY_AFTER_MS;
    if (isDue) await client.delete(lockHandovers, ref, { uid: earlier.metadata.uid }, signal);
    return;
  }
  const metadata = { ...ref, ownerReferences: [{ apiVersion: 'v1', kind: 'Pod', name: to, uid }] };
  await client
    .create(lockHandovers, { metadata, spec: { from, to, mode: 'Cold', timeout: TIMEOUT } }, signal)
    .catch((error: unknown) => {
      if (!hasCode(error, 409)) throw error;
    });
}
