import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PathError, parsePath, valueAt } from './dotted-path.ts';
import { InputError } from './input-error.ts';

const document = {
  a: [{ x: { d: 'first' } }, { x: { d: 'last' } }],
  b: { c: 'x', index: -2, via: 'c', proto: '__proto__' },
  labels: { 'app.kubernetes.io/name': 'db', 'say "hi"': 1, '-1': 'a key', '': 'blank' },
  falsy: [0, '', false, null],
  none: [],
  bare: {},
};
const get = (path: string, ...second) => valueAt(document, parsePath(path), ...second);

function failure(path: string) {
  try {
    get(path);
  } catch (error) {
    return error;
  }
  throw new Error(`${path} has a value`);
}

test.each([
  ['b.c', 'x'],
  ['a.0.x.d', 'first'],
  ['a.-1.(b.c).d', 'last'],
  ['a.(b.index).(b.(b.via)).d', 'first'],
  ['labels."app.kubernetes.io/name"', 'db'],
  ["labels.'app.kubernetes.io/name'", 'db'],
  ["labels['app.kubernetes.io/name']", 'db'],
  ['labels.app\\.kubernetes\\.io/name', 'db'],
  ['labels."say \\"hi\\""', 1],
  ['labels.-1', 'a key'],
  ['labels.""', 'blank'],
  [' .a[-1][( b.c )].d\r\n', 'last'],
  ['falsy.0', 0],
  ['falsy.1', ''],
  ['falsy.2', false],
  ['falsy.3', null],
  ['none', []],
])('%j is %j', (path, value) => {
  expect(get(path)).toEqual(value);
});

test('sub-paths are looked up in the second document, and only there', () => {
  expect(get('a.(at).(names.(at)).d', { at: 0, names: ['x'] })).toBe('first');
  expect(() => get('a.0.(b.c)', { other: 1 })).toThrow(/has no "b"/);
});

test.each([
  ['b.z', 'NoValue', /"b" has no "z"\. It has "c", "index"/],
  ['a.2', 'NoValue', /index from -2 to 1/],
  ['a.-3', 'NoValue', /index from -2 to 1/],
  ['a.0.(b.z).d', 'NoValue', /^"b\.z" has no value/],
  ['z.c', 'MissingParent', /the document has no "z"/],
  ['b.c.0', 'MissingParent', /"b\.c" is not a list or a map/],
  ['falsy.3.x', 'MissingParent', /not a list or a map/],
  ['none.-1.x', 'EmptyContainer', /"none", which is empty/],
  ['bare.x', 'EmptyContainer', /"bare", which is empty/],
])('%s fails with %s', (path, fault, message) => {
  expect(failure(path)).toBeInstanceOf(PathError);
  expect(failure(path)).toMatchObject({ fault, message: expect.stringMatching(message) });
});

test.each(['__proto__', 'constructor', 'b.toString', 'a.length', 'b.c.length', 'b.(b.proto)'])(
  '%s does not reach a prototype',
  (path) => {
    expect(failure(path)).toBeInstanceOf(PathError);
  },
);

test.each([
  ['', /needs a key at its end/],
  ['a..b', /needs a key at character 3/],
  ['a.(b', /needs "\)"/],
  ['a[0', /needs "\]"/],
  ['a."b', /closing quote/],
  ['a b', /needs a dot at character 3/],
  ['a.(b)', /"b" cannot be a key/],
  [`${'a.'.repeat(32)}a`, /limit is 32 keys/],
  ['('.repeat(1000), /limit is 32 keys/],
  ['a'.repeat(1025), /limit is 1024/],
])('refuses bad path %#', (path, message) => {
  expect(failure(path).message).toMatch(message);
  expect(failure(path)).not.toBeInstanceOf(PathError);
});

test('takes a path as deep as the limit says', () => {
  expect(parsePath(`${'a.'.repeat(31)}a`)).toHaveLength(32);
});

test('any key can be quoted, and any refusal is safe to print', () => {
  const property = fc.property(fc.string({ unit: 'binary' }), (key) => {
    const quoted = `"${key.replace(/["\\]/g, '\\$&')}"`;
    expect(valueAt({ [key]: 7 }, parsePath(quoted))).toBe(7);
    const error = failure(`${key}\u001b]0;`);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).not.toMatch(/[\p{Cc}\p{Cf}]/u);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
