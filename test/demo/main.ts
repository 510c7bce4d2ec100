// `npm start`: the main job, first on this host and then on a cluster made for the occasion.
import { progress } from '../cluster/exec.ts';
import { runInterruptibly } from '../cluster/interruptible.ts';
import { createCluster, removeCluster } from '../cluster/lifecycle.ts';
import { UnavailableError } from '../cluster/packages.ts';
import { showTwoPods } from './in-cluster.ts';
import { heading, say } from './narrator.ts';
import { showTwoProcesses } from './on-host.ts';

/** Its own, so that it neither uses nor removes a cluster of the user's. */
const name = `demo-${process.pid}`;

async function demonstrate(): Promise<void> {
  if (process.platform !== 'linux') {
    throw new Error('disklock needs Linux. Run this in a Linux virtual machine.');
  }
  await showTwoProcesses();
  heading('2. Two pods want one volume');
  console.log();
  try {
    const cluster = await createCluster(name);
    await cluster.install();
    await showTwoPods(cluster);
  } catch (error) {
    if (!(error instanceof UnavailableError)) throw error;
    console.log(`This part cannot run here. ${error.message}`);
    return;
  }
  progress('\nRemoving the cluster...');
  await removeCluster(name);
  say('For a cluster that stays, to try things yourself: npm run cluster -- up');
}

await runInterruptibly(demonstrate, () => removeCluster(name));
