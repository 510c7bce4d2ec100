import { InputError } from '../../crds/input-error.ts';
import { parseChoice } from '../flag-values.ts';

export const FORMATS = ['json', 'yaml', 'wide'] as const;
export type Format = (typeof FORMATS)[number] | 'text';

export type ClusterFlags = Readonly<
  Partial<
    Record<'namespace' | 'context' | 'kubeconfig' | 'output', string> &
      Record<'json' | 'yes', boolean>
  >
>;

export function formatOf({ output, json }: ClusterFlags): Format {
  if (output === undefined) return json ? 'json' : 'text';
  const format = parseChoice('--output', FORMATS, output);
  if (!json || format === 'json') return format;
  throw new InputError(`--json and -o ${format} contradict each other.`, 'Give one of them.');
}
