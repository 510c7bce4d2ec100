import * as z from 'zod';

type Rule = Readonly<{ rule: string; message: string }>;

/** For `.meta()`: rules in CEL, which the API server applies. */
export const validations = (...rules: Rule[]): Record<string, Rule[]> => ({
  'x-kubernetes-validations': rules,
});

/** For the enclosing object: a rule on the field itself would not run when it is added or removed. */
export function unchanged(field: string, message: string): Rule {
  const [now, was] = [`self.${field}`, `oldSelf.${field}`];
  return {
    rule: `has(${now}) ? has(${was}) && ${now} == ${was} : !has(${was})`,
    message: `${field} ${message}`,
  };
}

export const OBJECT_NAME = "self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')";

const DURATION = "self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$')";

export function duration(least: string, most: string): z.ZodString {
  return z
    .string()
    .max(32)
    .meta(
      validations(
        {
          rule: DURATION,
          message: 'must be a number and a unit (ms, s, m or h), such as 30s, 7.5s or 1m30s',
        },
        {
          rule: `!${DURATION} || (duration(self) >= duration('${least}') && duration(self) <= duration('${most}'))`,
          message: `must be between ${least} and ${most}`,
        },
      ),
    );
}
