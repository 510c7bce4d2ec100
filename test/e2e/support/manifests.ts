import type { V1Container, V1Pod, V1PodSpec } from '@kubernetes/client-node';
import type { ClusterNode } from '../../cluster/provider.ts';
import { localVolume } from '../../cluster/volumes.ts';
import { type WriterOptions, writerCommand } from '../../support/overlap.ts';

export type PodOptions = Readonly<{
  /** The `disklock.io/locks` annotation: `data` unless given, and none if null. */
  locks?: string | null;
  /** The claim mounted at /data: `data` unless given. */
  claim?: string;
  node?: ClusterNode;
  annotations?: Readonly<Record<string, string>>;
  writer?: WriterOptions;
  /** Laid over the container and the pod's spec, field by field. */
  container?: Partial<V1Container>;
  spec?: Partial<V1PodSpec>;
}>;

/** As a pod's `spec`: keeps it off the nodes. */
export const PARKED = { schedulingGates: [{ name: 'disklock.test/parked' }] };

/** For `writer.token`. */
export const tokenOf = (lock: string): string => `$(cat /run/disklock/${lock}/token)`;

/** A pod that appends to /data/log under its own name. */
export function writerPod(name: string, image: string, options: PodOptions = {}): V1Pod {
  const { locks = 'data', claim = 'data', node } = options;
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      name,
      labels: { app: name },
      annotations: {
        ...(locks !== null && { 'disklock.io/locks': locks }),
        ...options.annotations,
      },
    },
    spec: {
      ...(node && { nodeSelector: { 'kubernetes.io/hostname': node.name } }),
      automountServiceAccountToken: false,
      volumes: [{ name: 'data', persistentVolumeClaim: { claimName: claim } }],
      containers: [
        {
          name: 'writer',
          image,
          imagePullPolicy: 'Never',
          command: writerCommand('/data/log', '$(POD)', options.writer),
          env: [{ name: 'POD', valueFrom: { fieldRef: { fieldPath: 'metadata.name' } } }],
          volumeMounts: [{ name: 'data', mountPath: '/data' }],
          ...options.container,
        },
      ],
      ...options.spec,
    },
  };
}

export function deploymentOf(pod: V1Pod, spec: object = {}): object {
  const { name, labels, annotations } = pod.metadata ?? {};
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name },
    spec: {
      selector: { matchLabels: labels },
      template: { metadata: { labels, annotations }, spec: pod.spec },
      ...spec,
    },
  };
}

/** Its pods get their volume `data` from a claim template. */
export function statefulSetOf(pod: V1Pod, spec: object = {}): object {
  const claim = { accessModes: ['ReadWriteMany'], resources: { requests: { storage: '1Gi' } } };
  const volumeClaimTemplates = [{ metadata: { name: 'data' }, spec: claim }];
  return { ...deploymentOf(pod, { volumeClaimTemplates, ...spec }), kind: 'StatefulSet' };
}

export function diskLock(name: string, spec: object = {}): object {
  return {
    apiVersion: 'disklock.io/v1alpha1',
    kind: 'DiskLock',
    metadata: { name },
    spec: { claimName: name, ...spec },
  };
}

export function boundClaim(
  namespace: string,
  name: string,
  path: string,
  mode: string,
): [object, object] {
  const volumeName = `${namespace}-${name}`;
  const common = { accessModes: [mode], storageClassName: '' };
  return [
    localVolume({ name: volumeName, labels: { space: namespace } }, path, {
      ...common,
      claimRef: { namespace, name },
    }),
    {
      apiVersion: 'v1',
      kind: 'PersistentVolumeClaim',
      metadata: { name },
      spec: { ...common, volumeName, resources: { requests: { storage: '1Gi' } } },
    },
  ];
}
