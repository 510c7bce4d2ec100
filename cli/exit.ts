/** From sysexits.h, so that they stand apart from what most commands return. */
export const EXIT = {
  ok: 0,
  declined: 1,
  /** A check failed, or a path has no value. */
  negative: 1,
  usage: 64,
  cannotLock: 69,
  internal: 70,
  notAcquired: 75,
  fenced: 76,
} as const;

/** The cluster refused, or cannot be reached. The exit status is 69. */
export class ClusterError extends Error {
  override readonly name = 'ClusterError';

  constructor(problem: string, remedy: string) {
    super(`${problem} ${remedy}`);
  }
}
