import * as z from 'zod';
import { InputError } from '../crds/input-error.ts';

export const Port = z.coerce.number().int().min(1).max(65_535);
export const LogLevel = z.enum(['debug', 'info', 'warn', 'error']);

/** Reads what the chart sets for one of its programs. Throws an InputError that names each fault. */
export function readEnvironment<T>(
  program: string,
  schema: z.ZodType<T>,
  env: NodeJS.ProcessEnv,
): T {
  const { data, error } = schema.safeParse(env);
  if (error === undefined) return data;
  const problems = error.issues.map(({ path, message }) => `${path.join('.')}: ${message}.`);
  const remedy = `Correct the ${program}'s environment; the chart sets it.`;
  throw new InputError(problems.join(' '), remedy);
}
