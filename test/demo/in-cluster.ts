import { join } from 'node:path';
import type { Cluster } from '../cluster/cluster.ts';
import { until } from '../cluster/exec.ts';
import { REPOSITORY } from '../cluster/paths.ts';
import { Disk } from '../e2e/support/disk.ts';
import { judge, say, show } from './narrator.ts';

export async function showTwoPods(cluster: Cluster): Promise<void> {
  const kubectl = async (line: string): Promise<void> => {
    show(`kubectl ${line}`, await cluster.kubectl(line.split(' ')));
  };
  const lockShows = (holder: string): Promise<string> =>
    until(`the DiskLock to show ${holder} and a waiter`, async () => {
      const { status } = (await cluster.get('disklocks', 'data', 'default')) ?? {};
      return status?.holders[0]?.pod === holder && status.waiters[0]?.pod;
    });

  say('A claim, a DiskLock, and a Deployment of two pods that ask for it.');
  const applied = await cluster.kubectl(['apply', '-f', join(REPOSITORY, 'examples')]);
  show('kubectl apply -f examples/', applied);
  const volume = await until('the claim to be bound', async () => {
    return (await cluster.get('persistentvolumeclaims', 'data', 'default'))?.spec?.volumeName;
  });
  const disk = new Disk(join(cluster.shared, volume));
  const holder = await disk.writerAt(0);
  const waiter = await lockShows(holder);
  const gateLog = `logs ${waiter} -c disklock-gate`;
  await until('the waiter to name the holder', async () =>
    (await cluster.kubectl(gateLog.split(' '))).includes(holder),
  );
  await until('the holder to show as running', async () => {
    return (await cluster.get('pods', holder, 'default'))?.status?.phase === 'Running';
  });

  say('One pod writes. The other waits, and names the holder.');
  await kubectl('get pods');
  await kubectl('get disklocks');
  await kubectl(gateLog);

  say('The holder is deleted. The waiter takes over, and a new pod waits in its place.');
  await kubectl(`delete pod ${holder}`);
  const successor = await disk.writerAt(1);
  await disk.writes(successor, 5);
  await lockShows(successor);
  await kubectl('get disklocks');
  judge(disk);
}
