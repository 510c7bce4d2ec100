export type Rule =
  | 'never two writers'
  | 'tokens only grow'
  | 'no stale state is accepted'
  | 'the heir comes next'
  | 'no needless kill'
  | 'a fence is reported'
  | 'someone gets the lock'
  | 'nothing is left behind'
  | 'no daemon crashes';

/** Where disklock says that it gives no protection. The top of faults.ts describes each. */
export const LIMITS = [
  'takeover-forced',
  'watchdog-absent',
  'lock-lost-before-connection',
  'witness-lost',
  'sharer-buried',
  'block-orphaned',
  'host-id-shared',
] as const;
export type Limit = (typeof LIMITS)[number];
