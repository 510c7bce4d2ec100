import type { Contender, Obstacle } from '../drivers/driver.ts';
import type { Runtime } from '../runtime.ts';

const RETRY_MS = 20;
const TRIES_MAX = 500;

type Trying<H> = Omit<Contender, 'tryAcquire'> & {
  tryAcquire(): Promise<{ kind: 'granted'; hold: H } | { kind: 'busy'; obstacle: Obstacle }>;
};

/** Tries until the answer is not a passing one, and closes the contender. */
export async function tryOnce<H>(
  runtime: Runtime,
  contender: Trying<H>,
): Promise<{ hold: H } | { obstacle: Obstacle }> {
  try {
    for (let tries = 1; ; tries++) {
      const obstacle = await contender.probe();
      const attempt = obstacle ? { obstacle } : await contender.tryAcquire();
      if ('hold' in attempt || !attempt.obstacle.passing || tries === TRIES_MAX) return attempt;
      await runtime.sleep(RETRY_MS);
    }
  } finally {
    await contender.close();
  }
}
