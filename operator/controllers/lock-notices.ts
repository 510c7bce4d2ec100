import type { DiskLockStatus, Party } from '../../crds/disk-lock.ts';
import type { Notice } from './events.ts';
import { who } from './lock-status.ts';
import { idOf } from './parties.ts';
import { listed } from './wording.ts';

/** The events that a change of status deserves. */
export function lockNotices(before: DiskLockStatus | undefined, after: DiskLockStatus): Notice[] {
  const earlier = before?.holders ?? [];
  const notices: Notice[] = [];
  for (const holder of without(earlier, after.holders)) {
    // All we know of an external holder is that no waiter reports it any longer.
    if (holder.external) continue;
    const message = `${who(holder)} no longer holds the lock.`;
    notices.push({ type: 'Normal', reason: 'Released', message });
  }
  for (const holder of without(after.holders, earlier)) {
    if (holder.token === undefined) continue;
    const message = `${who(holder)} holds the lock (${holder.mode}, token ${holder.token}).`;
    notices.push({ type: 'Normal', reason: 'Acquired', message });
  }
  const { breakToken, revoke } = after;
  if (breakToken !== undefined && (breakToken !== before?.breakToken || revoke !== before.revoke)) {
    const targets = after.holders.filter(({ token }) => token !== undefined && token <= breakToken);
    const lock = `the lock up to token ${breakToken}, held by ${listed(targets.map(who)) || 'no known holder'}`;
    const fate = revoke === 'Graceful' ? 'asked to release, and then stopped' : 'killed';
    notices.push(
      revoke
        ? {
            type: 'Warning',
            reason: 'RevokeRequested',
            message: `Revoking ${lock}. A live holder is ${fate}.`,
          }
        : {
            type: 'Warning',
            reason: 'BreakRequested',
            message: `Breaking ${lock}. A live holder is fenced first.`,
          },
    );
  }
  const [was, is] = [before, after].map((it) =>
    it?.conditions.find(({ type }) => type === 'Ready'),
  );
  if (is && is.reason !== was?.reason && (is.status !== 'True' || is.reason === 'NopDriver')) {
    notices.push({ type: 'Warning', reason: is.reason, message: is.message });
  }
  return notices;
}

function without(parties: readonly Party[], others: readonly Party[]): Party[] {
  const ids = new Set(others.map(idOf));
  return parties.filter((party) => !ids.has(idOf(party)));
}
