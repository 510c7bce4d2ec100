import { expect, test } from 'vitest';
import { namesDiskLock } from './path-or-lock.ts';

const cases = [
  { name: 'data', isHere: false, flags: {}, want: true },
  { name: 'data', isHere: true, flags: {}, want: false },
  { name: 'data', isHere: true, flags: { namespace: 'shop' }, want: true },
  { name: 'data', isHere: false, flags: { lockspace: ['/mnt/locks'] }, want: false },
  { name: '/mnt/data', isHere: false, flags: {}, want: false },
  { name: 'disklock.disklock.io/data', isHere: false, flags: {}, want: true },
  { name: 'dlock/data', isHere: false, flags: {}, want: true },
  { name: 'disklocks/data', isHere: true, flags: {}, want: false },
  { name: 'disklock.img', isHere: true, flags: {}, want: false },
  { name: 'disklock.d/data', isHere: false, flags: {}, want: false },
];

test.each(cases)('$name (here: $isHere) with $flags is a DiskLock: $want', (it) => {
  expect(namesDiskLock(it.name, it.flags, () => it.isHere)).toBe(it.want);
});
