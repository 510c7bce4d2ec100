import { expect, test } from 'vitest';
import { placementOf } from './placement.ts';

function pod({ node = 'here', attempt = 'a', nodeName, phase = 'Pending' } = {}) {
  const labels = { 'disklock.io/node': node, 'disklock.io/attempt': attempt };
  return { metadata: { labels }, spec: { nodeName }, status: { phase } };
}

test.each([
  ['before the cache has synced', undefined, 'unknown', 'unknown'],
  ['when it is reserved here', pod(), 'live', 'reserved'],
  ['when it is reserved elsewhere', pod({ node: 'there' }), 'live', 'over'],
  ['when it was reserved here anew', pod({ attempt: 'b' }), 'live', 'over'],
  ['when it is deleted unbound', pod(), 'deleted', 'over'],
  [
    'when it is bound here, whatever its labels',
    pod({ nodeName: 'here', node: '' }),
    'live',
    'bound',
  ],
  ['when it is bound elsewhere', pod({ nodeName: 'there' }), 'live', 'over'],
  ['while the kubelet has yet to stop it', pod({ nodeName: 'here' }), 'deleted', 'bound'],
  ['once the kubelet has', pod({ nodeName: 'here', phase: 'Failed' }), 'deleted', 'over'],
  ['once its object has gone', undefined, 'deleted', 'over'],
])("a pod's placement %s", (_, pod, life, want) => {
  expect(placementOf({ pod, life }, 'here', 'a')).toBe(want);
});
