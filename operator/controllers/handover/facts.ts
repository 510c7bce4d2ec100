import type {
  HandoverParty,
  LockHandover,
  LockHandoverStatus,
} from '../../../crds/lock-handover.ts';
import type { PodReport } from '../../../crds/lock-node.ts';
import type { WholePod } from './pods.ts';

/** One of the two pods. `report` is its node's word, which may be old if that is not reachable. */
export type Side = Readonly<{
  pod: WholePod | undefined;
  report: PodReport | undefined;
  isReachable: boolean;
}>;

export type Facts = Readonly<{
  handover: LockHandover;
  source: Side;
  target: Side;
  /** Another handover that is under way with one of the pods. */
  rival: string | undefined;
  nowMs: number;
}>;

type Text = Readonly<{ reason: string; message: string }>;
/** Why the handover must be called off. */
export type Why = Text & Readonly<{ progress?: undefined }>;
export type Progress = Omit<LockHandoverStatus, 'conditions' | 'observedGeneration' | 'since'>;

export type Judgement = Text &
  Readonly<{
    progress: Progress;
    /** To be done once the status says so. Each may be repeated. */
    action?: { kind: 'evict' } | { kind: 'pull'; containers: readonly object[] };
    /** It waits for something that a person may have to put right. */
    isStalled?: boolean;
  }>;

const RUNNING_STATES: readonly (string | undefined)[] = ['Held', 'Unlocked', 'Failing'];
export const isRunning = ({ report }: Side): boolean => RUNNING_STATES.includes(report?.state);
export const isFenced = ({ report }: Side): boolean =>
  report?.state === 'Fencing' || report?.state === 'Fenced';

export function holds(side: Side, locks: readonly string[]): boolean {
  return (
    isRunning(side) && locks.every((name) => side.report?.locks.some((it) => it.name === name))
  );
}

export function partyOf({ metadata: { name, uid }, spec, status }: WholePod): HandoverParty {
  return { name, uid, node: spec.nodeName ?? '', ...(status.podIP && { ip: status.podIP }) };
}
