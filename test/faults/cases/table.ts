import type { Storage } from '../lab/lab.ts';
import type { Scene } from '../scene.ts';
import { partitionCases } from './partitions.ts';
import { interferenceCases, powerCases } from './people.ts';
import { serverCases } from './server.ts';

/** The faults that every driver must stand on every kind of storage. */
export function faultTable(storage: Storage, current: () => Scene): void {
  partitionCases(storage, current);
  serverCases(storage, current);
  interferenceCases(current);
  powerCases(storage, current);
}
