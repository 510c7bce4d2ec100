// The cluster's network is a bridge inside the control machine. It has no route to anywhere else.
import type { Link } from '../provider.ts';
import type { Machine } from './machine.ts';

export const CONTROL_ADDRESS = '10.77.0.254';
export const STORAGE_ADDRESS = '10.77.0.100';
export const SERVICE_RANGE = '10.96.0.0/16';
export const API_SERVICE_ADDRESS = '10.96.0.1';
export const POD_RANGE = '10.244.0.0/16';

export const nodeAddress = (index: number): string => `10.77.0.${index}`;
export const podRangeOf = (index: number): string => `10.244.${index}.0/24`;

export async function makeBridge(control: Machine): Promise<void> {
  // Without an address of its own, a bridge changes it as its ports come and go.
  await control.ip('link', 'add', 'bridge0', 'address', macOf(CONTROL_ADDRESS), 'type', 'bridge');
  await control.ip('address', 'add', `${CONTROL_ADDRESS}/24`, 'dev', 'bridge0');
  await control.ip('link', 'set', 'bridge0', 'up');
}

export async function plugIn(control: Machine, machine: Machine, address: string): Promise<void> {
  // The kernel removes the link of an earlier boot only some time after the machine has ended.
  await control.ip('link', 'delete', machine.name).catch(() => undefined);
  const peer = ['name', 'eth0', 'address', macOf(address), 'netns', String(machine.pid)];
  await control.ip('link', 'add', machine.name, 'type', 'veth', 'peer', ...peer);
  await control.ip('link', 'set', machine.name, 'master', 'bridge0', 'up');
  await machine.ip('address', 'add', `${address}/24`, 'dev', 'eth0');
  await machine.ip('link', 'set', 'eth0', 'up');
  await machine.ip('route', 'add', 'default', 'via', CONTROL_ADDRESS);
}

export function cableOf(control: Machine, machine: Machine): Link {
  return {
    cut: () => control.ip('link', 'set', machine.name, 'nomaster'),
    heal: () => control.ip('link', 'set', machine.name, 'master', 'bridge0'),
  };
}

/** The same after a reboot, so that the neighbours' ARP caches stay right. */
function macOf(address: string): string {
  const octets = address.split('.').map((it) => Number(it).toString(16).padStart(2, '0'));
  return ['02', '00', ...octets].join(':');
}
