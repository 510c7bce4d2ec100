import { type Condition, stamp, type Verdict } from '../../crds/meta.ts';
import { safeMessage } from './wording.ts';

export type Finding = Omit<Verdict, 'type'>;

type Judged = Readonly<{
  metadata: Readonly<{ generation?: number }>;
  status?: Readonly<{ conditions: readonly Condition[] }>;
}>;

/** The object's next conditions, from a finding for each type. */
export function conditionsOf(
  { metadata, status: earlier }: Judged,
  findings: Readonly<Record<string, Finding>>,
  now: Date,
): Condition[] {
  const observedGeneration = metadata.generation ?? 0;
  return Object.entries(findings).map(([type, { status, reason, message }]) => {
    const verdict = { type, status, reason, message: safeMessage(message) };
    return { ...stamp(verdict, earlier?.conditions ?? [], now), observedGeneration };
  });
}
