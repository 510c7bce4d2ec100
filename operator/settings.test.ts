import { expect, test } from 'vitest';
import { readSettings } from './settings.ts';

const ENV = { DISKLOCK_NAMESPACE: 'ns', DISKLOCK_GATE_IMAGE: 'disklock:1' };

test('a quantity that YAML made a number is text again', () => {
  const { gate } = readSettings({ ...ENV, DISKLOCK_GATE_RESOURCES: '{"limits":{"cpu":0.5}}' });
  expect(gate.resources).toEqual({ limits: { cpu: '0.5' } });
});

test.each(['DISKLOCK_GATE_RESOURCES', 'DISKLOCK_WEBHOOK_PORT', 'DISKLOCK_LOG_LEVEL'])(
  'a bad %s is named',
  (name) => {
    expect(() => readSettings({ ...ENV, [name]: '{' })).toThrow(name);
  },
);
