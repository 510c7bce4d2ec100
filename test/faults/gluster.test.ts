import { expect, test } from 'vitest';
import { hungMountsCase } from './cases/hung-mounts.ts';
import { lateWriteCase } from './cases/partitions.ts';
import { faultTable } from './cases/table.ts';
import { FRESH_READS, mountGluster } from './lab/gluster.ts';
import { VOLUME, whyNoSandbox } from './lab/lab.ts';
import { SERVER_ADDRESS } from './lab/sandbox.ts';
import { until } from './lab/shell.ts';
import { useLab } from './scene.ts';

const current = useLab('GlusterFS', 'fcntl');

lateWriteCase(current);
faultTable('GlusterFS', current);

test('a FUSE mount with no locks of its own is refused, where flock admits two', async ({
  skip,
}) => {
  const obstacle = whyNoSandbox(['bindfs']);
  skip(obstacle !== undefined, obstacle);
  const scene = current();
  const { a } = scene.lab;
  await a.run('cd /mnt; mkdir plain one two; bindfs plain one; bindfs plain two');

  const refused = scene.start('refused', a, { directory: '/mnt/one' });
  expect(await refused.exitStatus()).toBe(69);
  expect(refused.messages).toMatch(/not known whether other hosts see a lock on fuse/);
  expect(await a.run('ls -A /mnt/plain')).toBe('');
  expect(await a.run('flock /mnt/one/lock flock -n /mnt/two/lock echo both')).toBe('both');
});

test('a host that lost its connection reads old data, unless it mounts with auto-invalidation', async () => {
  const { a, b } = current().lab;
  await mountGluster(a.run, { server: SERVER_ADDRESS, path: '/mnt/fresh', options: FRESH_READS });
  const [plain, fresh] = [`${VOLUME}/cached-1`, '/mnt/fresh/cached-2'];
  const fill = (text) => `yes ${text} | dd bs=256k count=1 iflag=fullblock conv=notrunc,fsync`;
  // Its last writes fail, as those of a holder that is being fenced do.
  await a.run(`${fill('old')} of=${plain}; ${fill('old')} of=${fresh}
    exec 3<>${plain} 4<>${fresh}; cksum ${plain} ${fresh}
    ip route add unreachable ${SERVER_ADDRESS}; ss --tcp --kill dst ${SERVER_ADDRESS}
    for fd in 3 4; do printf old | dd conv=fsync >&$fd || true; done
    exec 3>&- 4>&-; ip route del unreachable ${SERVER_ADDRESS}`);
  await until('both mounts are back', () => a.run(`touch ${plain}.back ${fresh}.back; echo ok`));
  await b.run(`cd ${VOLUME}; ${fill('new')} of=cached-1; ${fill('new')} of=cached-2`);
  const changedAt = await b.run(`cd ${VOLUME}; stat -c %y cached-1 cached-2`);
  await expect.poll(() => a.run(`stat -c %y ${plain} ${fresh}`)).toBe(changedAt);
  expect(await a.run(`head -qn1 ${plain} ${fresh}`)).toBe('old\nnew');
  await a.run('umount /mnt/fresh');
});

hungMountsCase(20, current);
