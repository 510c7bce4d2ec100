import * as z from 'zod';

/** The part of an object's metadata that we read. Parsing drops the rest, which keeps caches small. */
export const ObjectMeta = z.object({
  name: z.string(),
  namespace: z.string().optional(),
  uid: z.string(),
  resourceVersion: z.string(),
  generation: z.number().optional(),
  deletionTimestamp: z.string().optional(),
  finalizers: z.array(z.string()).optional(),
  labels: z.record(z.string(), z.string()).optional(),
  annotations: z.record(z.string(), z.string()).optional(),
});
export type ObjectMeta = z.infer<typeof ObjectMeta>;

export const NamespacedMeta = ObjectMeta.extend({ namespace: z.string() });

/** The API server leaves out a list that is empty. */
export const list = <T extends z.ZodType>(item: T): z.ZodDefault<z.ZodArray<T>> =>
  z.array(item).default([]);

export const Timestamp = z.string().meta({ format: 'date-time' });
export const Counter = z.int().min(0).meta({ format: 'int64' });

export const Condition = z.object({
  type: z.string().describe('What the condition is about.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether it holds.'),
  reason: z.string().describe('The cause, as one CamelCase word.'),
  message: z.string().describe('The cause and, where a person can help, the remedy.'),
  lastTransitionTime: Timestamp.describe('When the status last changed.'),
  observedGeneration: Counter.optional().describe('The generation that was judged.'),
});
export type Condition = z.infer<typeof Condition>;
export type Verdict = Pick<Condition, 'type' | 'status' | 'reason' | 'message'>;

export const Conditions = z
  .array(Condition)
  .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] });

/** Dates a verdict. The time moves only with the status, so an unchanged verdict needs no write. */
export function stamp(
  verdict: Verdict,
  earlier: readonly Readonly<{
    type: string;
    status: string;
    lastTransitionTime?: string | null;
  }>[],
  now: Date,
): Condition {
  const same = earlier.find((it) => it.type === verdict.type && it.status === verdict.status);
  const lastTransitionTime = same?.lastTransitionTime ?? now.toISOString().replace(/\.\d+Z$/, 'Z');
  return { ...verdict, lastTransitionTime };
}
