import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../cluster/exec.ts';
import { fromExample } from './support/examples.ts';
import { test } from './support/fixtures.ts';
import { disklock } from './support/host.ts';

const SECTORS = 8192;

/** What the guest has written, up to the last sector that is not blank. */
function sectorsOf(disk) {
  const bytes = Buffer.alloc(SECTORS * 512);
  const fd = openSync(join(disk.folder, 'disk.raw'), 'r');
  readSync(fd, bytes, 0, bytes.length, 512);
  closeSync(fd);
  const all = Array.from({ length: SECTORS }, (_, at) => ({
    number: bytes.readUInt16LE(at * 512),
    boot: bytes.readUInt32LE(at * 512 + 4),
  }));
  return all.slice(0, all.findLastIndex(({ number }) => number > 0) + 1);
}

let loaded;

test.concurrent.for(['fcntl', 'lease'])(
  '%s: a guest moves there and back while it writes',
  { timeout: 300_000 },
  async (driver, { cluster, space, expect }) => {
    await (loaded ??= cluster.loadExample('qemu'));
    const disk = await space.disk('guest', { driver });
    const [set, program] = fromExample('qemu/guest.yaml', 'StatefulSet', 'ConfigMap');
    set.spec.template.spec.topologySpreadConstraints[0].whenUnsatisfiable = 'DoNotSchedule';
    await space.apply(program, set);
    const writes = async () => {
      const goal = (await until('the disk', () => sectorsOf(disk))).length + 10;
      await until('the guest to write', () => sectorsOf(disk).length >= goal);
    };
    const moves = [];
    for (let move = 0; move < 2; move++) {
      await writes();
      const [from, to] = await until('a holder and a waiter', async () => {
        const { holders, waiters } = await space.status('guest');
        return holders.length === 1 && waiters.length === 1 && [holders[0], waiters[0]];
      });
      const where = [`-n${space.namespace}`, `--kubeconfig=${cluster.env.KUBECONFIG}`];
      const outcome = await disklock(space, ['handover', from.pod, to.pod, '--live', ...where]);
      expect(outcome).toMatchObject({ code: 0 });
      await expect
        .poll(() => space.kubectl(['logs', to.pod, '-c', 'qemu']))
        .toMatch('The guest has arrived.');
      moves.push(from.node === to.node ? 'stayed' : 'moved');
    }
    await writes();
    const sectors = sectorsOf(disk);
    expect(moves).toEqual(['moved', 'moved']);
    expect(sectors).toEqual(sectors.map((_, at) => ({ number: at + 1, boot: sectors[0].boot })));

    // The control: a guest that boots again shows on the disk.
    await space.delete((await space.status('guest')).holders[0].pod);
    await expect.poll(() => sectorsOf(disk)[0].boot).not.toBe(sectors[0].boot);
  },
);
