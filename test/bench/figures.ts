import type { Figure } from './bench.ts';
import { operator } from './cluster/operator.ts';
import { podStart } from './cluster/pod-start.ts';
import { rollout } from './cluster/rollout.ts';
import { wholeNode } from './cluster/sidecar.ts';
import { application } from './host/application.ts';
import { fcntlCycle, leaseCycle } from './host/cycle.ts';
import { failover } from './host/failover.ts';
import { handover } from './host/handover.ts';
import { passing, passingOnGluster } from './host/passing.ts';
import { leaks } from './node/churn.ts';
import { manyHosts, manyWaiters } from './node/crowds.ts';
import { manyLocks } from './node/locks.ts';

/** In the order in which they run. A cluster loads the machine, so its figures come last. */
export const FIGURES: readonly Figure[] = [
  leaseCycle,
  fcntlCycle,
  passing,
  passingOnGluster,
  failover,
  handover,
  application,
  manyLocks,
  manyHosts,
  manyWaiters,
  leaks,
  podStart,
  rollout,
  wholeNode,
  operator,
];
