import { expect, test } from 'vitest';
import { selects } from './label-selector.ts';

const where = (key, operator, values) => ({ matchExpressions: [{ key, operator, values }] });

test.each([
  [undefined, true],
  [{ matchLabels: { team: 'a' } }, true],
  [{ matchLabels: { team: 'b' } }, false],
  [{ matchLabels: { team: 'a', tier: '' } }, false],
  [where('team', 'In', ['a', 'b']), true],
  [where('team', 'In', ['b']), false],
  [where('tier', 'In', ['a']), false],
  [where('team', 'NotIn', ['a']), false],
  [where('team', 'NotIn', ['b']), true],
  [where('tier', 'NotIn', ['a']), true],
  [where('team', 'Exists'), true],
  [where('constructor', 'Exists'), false],
  [where('team', 'DoesNotExist'), false],
  [where('tier', 'DoesNotExist'), true],
  [{ matchLabels: { team: 'a' }, ...where('tier', 'Exists') }, false],
])('%j selects team=a: %s', (selector, want) => {
  expect(selects(selector, { team: 'a' })).toBe(want);
});
