import { test } from './support/fixtures.ts';
import { tokenOf } from './support/manifests.ts';
import { daemonPid, processesOf, signal } from './support/node-probes.ts';

/** Writes on after SIGTERM, so that only the kill ends it. */
const stubborn = { token: tokenOf('data'), linesAfterTerm: 10_000 };
const quick = { failoverAfter: '8s', takeover: 'Always' };

test('a holder whose keeper stops renewing is dead before its successor starts', async ({
  cluster,
  space,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk('data', quick);
  await space.start('holder', { node: node1, writer: stubborn });
  await disk.writes('holder');
  await space.start('standby', { node: node2, writer: { token: tokenOf('data') } });
  await space.waits('standby');
  const uid = await space.uidOf('holder');

  const keeper = await daemonPid(node1, 'keeper');
  await signal(node1, 'STOP', keeper);
  try {
    await expect.poll(() => processesOf(node1, uid)).toEqual([]);
  } finally {
    // It may have been replaced meanwhile.
    await signal(node1, 'CONT', keeper).catch(() => undefined);
  }
  await disk.writes('standby', 30);
  expect(disk.turnOf('holder')?.starts).toBe(1);
  expect(disk.problems()).toEqual([]);
});

test('a holder cut off from its file server is dead before its successor starts', async ({
  cluster,
  space,
  gluster,
  expect,
}) => {
  const [node1, node2] = cluster.nodes;
  const disk = await space.disk('data', quick, { on: gluster });
  // It logs to the folder that both nodes still reach, so every moment of its life shows.
  const witness = await space.volume('witness');
  await space.start('holder', { node: node1, claim: 'witness', writer: stubborn });
  await witness.writes('holder');
  await space.start('standby', {
    node: node2,
    claim: 'witness',
    writer: { token: tokenOf('data') },
  });
  await space.waits('standby');

  await gluster.link(node1).cut();
  await witness.writes('standby', 10);
  await gluster.link(node1).heal();
  await expect.poll(() => space.pod('holder')).toBeUndefined();
  await witness.writes('standby', 10);
  expect(witness.writers()).toEqual(['holder', 'standby']);
  expect(witness.problems()).toEqual([]);
  expect(disk.writers()).toEqual([]);
});
