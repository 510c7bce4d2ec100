import type { Runtime } from '../runtime.ts';
import type { DriverName } from '../terms.ts';
import type { LockDriver } from './driver.ts';
import { fcntlDriver } from './fcntl/driver.ts';
import { leaseDriver } from './lease/driver.ts';
import { nopDriver } from './nop/driver.ts';

export type Drivers = Readonly<Record<DriverName, LockDriver>>;

export function allDrivers(runtime: Runtime): Drivers {
  return { fcntl: fcntlDriver(runtime), lease: leaseDriver(runtime), nop: nopDriver(runtime) };
}
