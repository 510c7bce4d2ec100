import { spawn, spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, rmdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../../test/support/scratch.ts';
import { enclose, openEnclosure } from './enclosure.ts';

test('an awaited enclosure is occupied from its cgroup to its last unmount', async (context) => {
  if (spawnSync('unshare', ['--mount', 'true']).status !== 0) context.skip('needs root, to mount');
  const [folder, id] = [scratchDirectory(context), randomUUID()];
  const node = spawn('unshare', ['--mount', 'sh', '-c', 'echo; exec cat']);
  await once(node.stdout, 'data');
  const { kind, ...beneath } = enclose(node.pid, `disklock-test-${node.pid}`);
  context.onTestFinished(async () => {
    const all = openEnclosure({ kind, ...beneath });
    await expect.poll(() => (all.kill(), all.state())).not.toBe('occupied');
    all.remove();
  });
  if (kind !== 'cgroup') context.skip('needs to make cgroups');
  const onNode = (script) =>
    expect(
      spawnSync('nsenter', [`-t${node.pid}`, '-m', 'sh', '-ec', `cd ${folder}; ${script}`]).status,
    ).toBe(0);
  const spec = { kind: 'awaited', id, beneath, mountsOf: node.pid, sharers: '/pods/' };
  const enclosure = openEnclosure({ ...spec, staged: ['/plugins/disk/'] });
  expect(enclosure.state()).toBe('empty');

  const cgroup = `${beneath.pids ?? beneath.unified}/besteffort/pod${id.replaceAll('-', '_')}.slice`;
  mkdirSync(cgroup, { recursive: true });
  expect(enclosure.state()).toBe('occupied');
  onNode(`mkdir -p plugins/disk pods/${id} pods/other; mount -t tmpfs tmpfs plugins/disk
    mount --bind plugins/disk pods/${id}`);
  const writer = spawn('cat');
  writeFileSync(`${cgroup}/cgroup.procs`, String(writer.pid));
  enclosure.kill();
  expect(await once(writer, 'exit')).toEqual([null, 'SIGKILL']);
  rmdirSync(cgroup);
  expect(enclosure.state(), 'its own mount').toBe('occupied');
  onNode(`umount pods/${id}`);
  expect(enclosure.state(), 'the staged mount').toBe('occupied');
  onNode('mount --bind plugins/disk pods/other');
  expect(enclosure.state(), "which is now another pod's").toBe('gone');
  onNode('umount pods/other plugins/disk');
  expect(enclosure.state()).toBe('gone');
  const blind = openEnclosure({ ...spec, staged: [], beneath: { pids: `${folder}/none` } });
  expect(blind.state(), 'what cannot be read').toBe('occupied');
});
