import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { KubernetesObject } from '@kubernetes/client-node';
import { parseAllDocuments } from 'yaml';
import { REPOSITORY } from '../../cluster/paths.ts';

/** The objects of these kinds in a file of examples/, for a test that brings its own storage. */
export function fromExample(file: string, ...kinds: string[]): KubernetesObject[] {
  return parseAllDocuments(readFileSync(join(REPOSITORY, 'examples', file), 'utf8'))
    .map((it) => it.toJS() as KubernetesObject)
    .filter(({ kind = '' }) => kinds.includes(kind));
}
