import { inspect as inspectValue } from 'node:util';
import { parseDocument } from 'yaml';
import { type DottedPath, PathError, parsePath, valueAt } from '../../crds/dotted-path.ts';
import { InputError, printable } from '../../crds/input-error.ts';
import { lockHandovers, lockNodes, lockspaces, type Resource } from '../../kube/resources.ts';
import { readTextFile } from '../../kube/text-file.ts';
import { messageOf } from '../../locks/system-error.ts';
import { EXIT } from '../exit.ts';
import { say } from '../print.ts';
import { type ClusterFlags, type Format, formatOf, inCluster } from './command.ts';
import { printAs } from './output.ts';
import type { Session } from './session.ts';
import { locks, Meta, pods, whole } from './views.ts';

export type InspectFlags = ClusterFlags & Readonly<{ filename?: string; keysFrom?: string }>;

const ROOTS: readonly Readonly<{ key: string; of: Resource<unknown>; isNamespaced?: true }>[] = [
  { key: 'locks', of: locks, isNamespaced: true },
  { key: 'pods', of: pods, isNamespaced: true },
  { key: 'handovers', of: lockHandovers, isNamespaced: true },
  { key: 'nodes', of: lockNodes },
  { key: 'lockspaces', of: lockspaces },
];

export async function inspect(text: string, flags: InspectFlags): Promise<void> {
  const format = formatOf(flags);
  const path = parsePath(text);
  const keys = flags.keysFrom === undefined ? undefined : readDocument(flags.keysFrom);
  if (flags.filename !== undefined) {
    process.exitCode = show(format, path, readDocument(flags.filename), keys);
    return;
  }
  await inCluster(flags, async (session) => {
    const wanted = rootsOf(path, keys);
    const entries = ROOTS.map(async (root) => {
      const isWanted = wanted.includes(root.key) || wanted.includes(undefined);
      return [root.key, isWanted ? await byName(session, root) : {}] as const;
    });
    return show(format, path, Object.fromEntries(await Promise.all(entries)), keys);
  });
}

/** Only these are fetched, so a tenant needs no right to the rest. Undefined stands for any. */
function rootsOf(path: DottedPath, keys: unknown): (string | undefined)[] {
  const first = path[0]?.key;
  const inner = path.flatMap(({ key }) =>
    typeof key === 'string' || keys !== undefined ? [] : rootsOf(key, keys),
  );
  return [typeof first === 'string' ? first : undefined, ...inner];
}

async function byName(session: Session, root: (typeof ROOTS)[number]): Promise<object> {
  const selector = root.isNamespaced ? { namespace: session.namespace } : {};
  const items = await session.client.all(whole(root.of), selector);
  return Object.fromEntries(items.map((it) => [Meta.parse(it.metadata).name, it]));
}

function readDocument(file: string): unknown {
  try {
    const text = readTextFile(file === '-' ? 0 : file);
    const document = parseQuickly(text);
    if (document === null) throw new Error('it is empty');
    // An alias inside its own anchor makes a cycle, which cannot be printed.
    JSON.stringify(document);
    return document;
  } catch (error) {
    const cause = printable(messageOf(error).split('\n')[0] ?? '', 200).replace(/[:.]$/, '');
    const problem = `Cannot read ${printable(file, 400)}: ${cause}.`;
    throw new InputError(problem, 'Give one document of JSON or YAML.');
  }
}

/** YAML's parser reads JSON too, but takes many seconds over a large file. */
function parseQuickly(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    const document = parseDocument(text, { merge: true });
    const [error] = document.errors;
    if (error) throw error;
    return document.toJS();
  }
}

function show(format: Format, path: DottedPath, document: unknown, keys: unknown): number {
  try {
    const value = valueAt(document, path, keys);
    if (typeof value === 'object' && value !== null) {
      printAs(format === 'json' ? format : 'yaml', value, []);
    } else printAs(format, value, [typeof value === 'string' ? value : inspectValue(value)]);
    return EXIT.ok;
  } catch (error) {
    if (!(error instanceof PathError)) throw error;
    if (format === 'json' || format === 'yaml') {
      printAs(format, { error: error.fault, message: error.message }, []);
    }
    say(error.message);
    return EXIT.negative;
  }
}
