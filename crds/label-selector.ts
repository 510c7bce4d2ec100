import * as z from 'zod';
import { validations } from './rules.ts';

export type Labels = Readonly<Record<string, string>>;

const Requirement = z
  .object({
    key: z.string().max(317).describe('The label.'),
    operator: z.enum(['In', 'NotIn', 'Exists', 'DoesNotExist']).describe('How it is tested.'),
    values: z.array(z.string().max(63)).max(256).optional().describe('For In and NotIn.'),
  })
  .meta(
    validations({
      rule: "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
      message: 'In and NotIn need values; Exists and DoesNotExist take none',
    }),
  );

export const LabelSelector = z.object({
  matchLabels: z
    .record(z.string(), z.string())
    .optional()
    .describe('Labels that must all be there.'),
  matchExpressions: z.array(Requirement).max(64).optional().describe('Tests that must all pass.'),
});
export type LabelSelector = z.infer<typeof LabelSelector>;

/** As in Kubernetes: a selector that asks for nothing selects everything. */
export function selects(selector: LabelSelector | undefined, labels: Labels = {}): boolean {
  const { matchLabels = {}, matchExpressions = [] } = selector ?? {};
  const valueOf = (key: string): string | undefined =>
    Object.hasOwn(labels, key) ? labels[key] : undefined;
  return (
    Object.entries(matchLabels).every(([key, value]) => valueOf(key) === value) &&
    matchExpressions.every(({ key, operator, values = [] }) => {
      const value = valueOf(key);
      const isThere = value !== undefined && (!operator.endsWith('In') || values.includes(value));
      return isThere === (operator === 'In' || operator === 'Exists');
    })
  );
}
