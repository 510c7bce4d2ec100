import { expect, test } from 'vitest';
import { Lane, onDevice } from './lane.ts';

test('a hung file system takes a few threads, and delays no other', async () => {
  const heal = Promise.withResolvers<void>();
  let started = 0;
  const hung = Array.from({ length: 50 }, () => onDevice('0:1', () => (started++, heal.promise)));
  expect(await onDevice('0:2', async () => 'answered')).toBe('answered');
  expect([started, Lane.allIdle]).toEqual([4, false]);
  heal.resolve();
  await Promise.all(hung);
  expect([started, Lane.allIdle]).toEqual([50, true]);
});
