import type { Notice } from '../terms.ts';
import type { LockStatus, OwnerStatus, Phase, ResourceSpec } from './protocol.ts';
import type { Tenure } from './tenure.ts';
import type { Hindrance } from './wait.ts';

export type Standing = Omit<OwnerStatus, 'id' | 'labels'>;

export function waitingStatus(
  resources: readonly ResourceSpec[],
  since: string,
  hindrance: Hindrance | undefined,
): Standing {
  const { reason = 'Acquiring', message = 'Taking the locks.', stalled = false } = hindrance ?? {};
  const locks = resources.map(({ name, mode }) => ({
    name,
    mode,
    since,
    heldBy: [...(hindrance?.heldBy.get(name) ?? [])],
  }));
  return { phase: hindrance ? 'waiting' : 'starting', reason, message, stalled, locks };
}

function phaseOf(tenure: Tenure): Notice & { phase: Phase } {
  const { fencedFor, isFlushed, isVacated, line, held } = tenure;
  if (fencedFor) {
    return { phase: isFlushed || line.stage === 'quiet' ? 'fenced' : 'fencing', ...fencedFor };
  }
  if (isVacated) {
    return { phase: 'releasing', reason: 'Releasing', message: 'Flushing, then releasing.' };
  }
  if (line.why && line.stage === 'paused') return { phase: 'paused', ...line.why };
  if (line.why && line.stage === 'late') {
    const cause = held.find(({ lastError }) => lastError !== undefined)?.lastError;
    const message = cause ? `${line.why.message} (${cause})` : line.why.message;
    return { phase: 'failing', reason: line.why.reason, message };
  }
  return { phase: 'held', reason: 'Held', message: 'All locks are held.' };
}

export function tenureStatus(tenure: Tenure): Standing {
  const locks = tenure.saved.map(
    ({ resource: { name, mode }, token, since, caveat }): LockStatus => {
      const failover = tenure.held.find((lock) => lock.name === name)?.coverage;
      return { name, mode, since, token, heldBy: [], failover, caveat };
    },
  );
  return { ...phaseOf(tenure), stalled: false, locks };
}
