import { expect, test } from 'vitest';
import { bystanderCase } from './cases/bystanders.ts';
import { lateWriteCase } from './cases/partitions.ts';
import { useLab } from './scene.ts';

const current = useLab('NFSv3', 'fcntl');

lateWriteCase(current);
bystanderCase(current);

test('a mount with nolock is refused', async () => {
  const scene = current();
  await scene.lab.mount(scene.lab.a, '/mnt/nolock', ['nolock']);
  const writer = scene.start('a', scene.lab.a, { directory: `/mnt/nolock/${scene.name}` });
  expect(await writer.exitStatus()).toBe(69);
  expect(writer.messages).toContain('the mount option nolock');
});
