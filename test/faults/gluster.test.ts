import { expect, test } from 'vitest';
import { hungMountsCase } from './cases/hung-mounts.ts';
import { lateWriteCase } from './cases/partitions.ts';
import { faultTable } from './cases/table.ts';
import { whyNoSandbox } from './lab/lab.ts';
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

hungMountsCase(20, current);
