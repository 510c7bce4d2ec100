// Looks at a node as its administrator would, without asking disklock or Kubernetes.
import { type Cluster, SYSTEM_NAMESPACE } from '../../cluster/cluster.ts';
import { until } from '../../cluster/exec.ts';
import type { ClusterNode } from '../../cluster/provider.ts';

/** The systemd cgroup driver writes a pod's UID with underscores. */
const anySeparator = (uid: string): string => uid.replaceAll('-', '[-_]');

async function shell(node: ClusterNode, script: string, ...args: string[]): Promise<string[]> {
  const output = await node.run(['sh', '-c', `${script}\ntrue`, 'sh', ...args]);
  return output.split('\n').filter(Boolean);
}

/** The processes in a pod's cgroup, or in one container's, as the node numbers them. */
export function processesOf(node: ClusterNode, uidOrContainerId: string): Promise<string[]> {
  const id = anySeparator(uidOrContainerId.replace(/^.*:\/\//, ''));
  return shell(node, 'grep -ls "$1" /proc/[0-9]*/cgroup | cut -d/ -f3', id);
}

/** Every mount, cgroup, folder and open file that the node still has of a pod. */
export function remainsOf(node: ClusterNode, uid: string): Promise<string[]> {
  const script = `grep "$1" /proc/1/mountinfo
    find /sys/fs/cgroup /var/lib/kubelet/pods /run/disklock-node -name "*$1*" -prune
    find /proc/[0-9]*/fd -lname "*$1*" -printf '%p -> %l\\n'`;
  return shell(node, script, anySeparator(uid));
}

/** Takes processes out of their pod's cgroup. */
export async function moveOutOfPod(node: ClusterNode, pids: readonly string[]): Promise<void> {
  const script = `cd /sys/fs/cgroup
    if [ -e cgroup.procs ]; then mkdir -p parked; groups=parked; else groups=*; fi
    for pid; do for group in $groups; do echo $pid >$group/cgroup.procs; done; done`;
  await shell(node, script, ...pids);
}

export async function daemonPid(node: ClusterNode, name: 'keeper' | 'watchdog'): Promise<string> {
  return (await node.run(['cat', `/run/disklock-node/${name}.pid`])).trim();
}

export async function signal(node: ClusterNode, name: string, ...pids: string[]): Promise<void> {
  await node.run(['sh', '-c', 'kill -s "$@"', 'sh', name, ...pids]);
}

/** Waits until the node has a sidecar that is ready, and gives its pod's name. */
export function readySidecar(cluster: Cluster, node: ClusterNode): Promise<string> {
  return until(`a ready sidecar on ${node.name}`, async () => {
    const pods = await cluster.list(
      'pods',
      SYSTEM_NAMESPACE,
      'app.kubernetes.io/component=sidecar',
    );
    const pod = pods.find(
      (it) => it.spec?.nodeName === node.name && !it.metadata?.deletionTimestamp,
    );
    return pod?.status?.containerStatuses?.[0]?.ready && pod.metadata?.name;
  });
}

export async function sidecarProcesses(cluster: Cluster, node: ClusterNode): Promise<string[]> {
  const pod = await cluster.get('pods', await readySidecar(cluster, node), SYSTEM_NAMESPACE);
  return processesOf(node, pod?.status?.containerStatuses?.[0]?.containerID ?? 'no container');
}

/** Keeps the sidecar off one node while `during` runs. */
export async function withoutSidecar(
  cluster: Cluster,
  node: ClusterNode,
  during: () => Promise<void>,
): Promise<void> {
  const pod = await readySidecar(cluster, node);
  // Changing the DaemonSet would restart every node's sidecar; with OnDelete it does not.
  const elsewhere = { key: 'kubernetes.io/hostname', operator: 'NotIn', values: [node.name] };
  const required = { nodeSelectorTerms: [{ matchExpressions: [elsewhere] }] };
  const before = await cluster.get('daemonsets', 'disklock-sidecar', SYSTEM_NAMESPACE);
  const patch = (affinity: unknown, updateStrategy: unknown): Promise<string> =>
    cluster.kubectl([
      `--namespace=${SYSTEM_NAMESPACE}`,
      'patch',
      'daemonset/disklock-sidecar',
      '--type=json',
      '--field-manager=helm',
      `--patch=${JSON.stringify([
        { op: 'add', path: '/spec/template/spec/affinity', value: affinity },
        { op: 'add', path: '/spec/updateStrategy', value: updateStrategy },
      ])}`,
    ]);
  await patch(
    { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: required } },
    { type: 'OnDelete' },
  );
  try {
    await until(`${pod} to go`, async () => !(await cluster.get('pods', pod, SYSTEM_NAMESPACE)));
    await during();
  } finally {
    await patch(before?.spec?.template.spec?.affinity ?? null, before?.spec?.updateStrategy);
    await readySidecar(cluster, node);
  }
}
