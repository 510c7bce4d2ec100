import type { Run } from '../faults/lab/shell.ts';
import type { ClusterNode } from './provider.ts';

type Host = Pick<ClusterNode, 'run'>;

/** Lets the fault lab's Gluster scripts run on a machine of the cluster. */
export function scriptsOn(host: Host): Run {
  return (script) => host.run(['sh', '-ec', script]);
}

export async function setGlusterOption(server: Host, option: string, value: string): Promise<void> {
  await server.run(['gluster', '--mode=script', 'volume', 'set', 'vol', option, value]);
}
