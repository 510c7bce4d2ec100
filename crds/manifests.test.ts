import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import * as z from 'zod';
import { generatedFiles, structuralSchema } from './manifests.ts';

test.each([...generatedFiles()])('%s is what `npm run generate` writes', (path, content) => {
  expect(readFileSync(join(import.meta.dirname, '..', path), 'utf8')).toBe(content);
});

test('kubectl apply -f crds/ finds nothing but the CRDs', () => {
  const applied = readdirSync(import.meta.dirname).filter((name) => /\.(json|ya?ml)$/.test(name));
  expect(applied).toEqual([
    'disklocks.yaml',
    'lockhandovers.yaml',
    'locknodes.yaml',
    'lockspaces.yaml',
  ]);
});

test.each([
  ['a union', z.union([z.string(), z.number()])],
  ['a strict object', z.strictObject({ a: z.string() })],
  ['a pattern that Go may not compile', z.hostname()],
])('%s is not let into a CRD', (_, field) => {
  expect(() => structuralSchema(z.object({ field }))).toThrow(/A CRD cannot have/);
});
