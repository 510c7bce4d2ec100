import type { Storage } from '../lab/lab.ts';
import type { Scene } from '../scene.ts';
import { partitionCases, partitionControl } from './partitions.ts';
import { interferenceCases, powerCases } from './people.ts';
import { droppedLockControl, serverCases } from './server.ts';

/** The faults that every driver must stand on every kind of storage. */
export function faultTable(
  storage: Storage,
  current: () => Scene,
  { withControls = true } = {},
): void {
  // They use no driver, so once for each storage is enough.
  if (withControls) {
    partitionControl(storage, current);
    droppedLockControl(current);
  }
  partitionCases(storage, current);
  serverCases(storage, current);
  interferenceCases(current);
  powerCases(storage, current);
}
