import type { Storage } from '../lab/lab.ts';
import type { Scene } from '../scene.ts';
import { handoverCase } from './handover.ts';
import { flockControlCase } from './partitions.ts';
import { pauseCases } from './pause.ts';
import { breakCases, deletedRecordCase } from './people.ts';
import { powerOffCase } from './power.ts';
import { droppedFlockControlCase, longOutageCase, serverCases } from './server.ts';

/** The faults that `fcntl` must stand. Guests are slow, so they skip what does not differ. */
export function faultTable(storage: Storage, current: () => Scene): void {
  handoverCase(current);
  flockControlCase(storage, current);
  serverCases(storage, current);
  droppedFlockControlCase(current);
  if (storage !== 'NFSv3') {
    pauseCases(current);
    longOutageCase(current);
    deletedRecordCase(current);
  }
  if (storage === 'GlusterFS') breakCases(current);
  powerOffCase(storage, current);
}
