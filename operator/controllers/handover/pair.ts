import type { LockReport, PodReport } from '../../../crds/lock-node.ts';
import {
  type Facts,
  isRunning,
  type Judgement,
  partyOf,
  type Progress,
  type Why,
} from './facts.ts';
import { isLeaving } from './pods.ts';

/** Fixes the two pods and their locks, once the one holds and the other waits. */
export function pair(
  { handover, source, target, rival }: Facts,
  progress: Progress,
): Judgement | Why {
  const { from, to, mode } = handover.spec;
  const wait = (reason: string, message: string): Judgement => ({ progress, reason, message });
  if (!source.pod || !target.pod)
    return wait('PodMissing', `There is no pod ${source.pod ? to : from}. Create it.`);
  if (isLeaving(source.pod))
    return { reason: 'SourceLost', message: `${from} has ended or is being deleted.` };
  if (isLeaving(target.pod))
    return { reason: 'TargetLost', message: `${to} has ended or is being deleted.` };
  if (rival !== undefined) return wait('OtherHandover', `The LockHandover ${rival} comes first.`);
  const held = isRunning(source) ? (source.report?.locks ?? []) : [];
  if (held.length === 0) return wait('SourceNotHolding', `${from} holds no lock.`);
  const { asked, wanted } = wishesOf(target.report);
  if (wanted.length === 0 || (mode === 'Cold' && target.report?.state !== 'Waiting')) {
    return wait(
      'TargetNotWaiting',
      `${to} does not wait at its gate. See: kubectl describe pod ${to}`,
    );
  }
  const shared = held.filter(
    (lock) =>
      lock.mode !== 'readonly' &&
      asked.some((it) => it.name === lock.name && it.mode !== 'readonly'),
  );
  if (!shared.some(({ name }) => wanted.some((it) => it.name === name))) {
    return {
      reason: 'NothingShared',
      message: `${to} waits for no DiskLock that ${from} holds. Check their annotations.`,
    };
  }
  const parties = { source: partyOf(source.pod), target: partyOf(target.pod) };
  const locks = shared.map(({ name }) => name).toSorted();
  return {
    progress: { ...progress, ...parties, locks },
    reason: 'Preparing',
    message: `Telling the node of ${from}.`,
  };
}

/** What a pod at its gate, or one that runs without its locks, asks for and what of that it lacks. */
function wishesOf(report: PodReport | undefined): Record<'asked' | 'wanted', LockReport[]> {
  if (report?.state !== 'Waiting')
    return { asked: report?.absent ?? [], wanted: report?.absent ?? [] };
  return { asked: report.locks, wanted: report.locks.filter(({ heldBy }) => heldBy.length > 0) };
}
