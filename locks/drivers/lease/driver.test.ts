import { conformance } from '../conformance.ts';
import { leaseDriver } from './driver.ts';

conformance(leaseDriver, true);
