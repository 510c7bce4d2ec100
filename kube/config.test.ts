import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { defaultNamespace, loadConfig } from './config.ts';

const HOME = mkdtempSync(join(tmpdir(), 'disklock-config-'));
afterAll(() => rmSync(HOME, { recursive: true }));

const yaml = (name, port) => `current-context: ${name}
clusters: [{name: ${name}, cluster: {server: "https://127.0.0.1:${port}"}}]
contexts: [{name: ${name}, context: {cluster: ${name}, user: u, namespace: ns-${name}}}]
users: [{name: u, user: {token: t}}]
`;

function file(name, content) {
  writeFileSync(join(HOME, name), content);
  return join(HOME, name);
}

test('with no kubeconfig it says so, and guesses no server', () => {
  expect(() => loadConfig({ HOME })).toThrow(/No kubeconfig was found\. Set KUBECONFIG/);
});

test('files merge as in kubectl: missing ones are skipped and the first name wins', () => {
  const files = [
    '/missing',
    file('a', yaml('a', 1)),
    file('a2', yaml('a', 2)),
    file('b', yaml('b', 3)),
  ];
  const env = { HOME, KUBECONFIG: files.join(':') };
  expect(loadConfig(env).getCurrentCluster().server).toBe('https://127.0.0.1:1');
  expect(defaultNamespace(loadConfig(env, { context: 'b' }))).toBe('ns-b');
  expect(() => loadConfig(env, { context: 'c' })).toThrow(
    /context "c"\. Pass --context with one of/,
  );
});

test.each(['utf8', 'utf16le'])('reads a file as Windows saves it in %s', (encoding) => {
  const bytes = Buffer.from(`\ufeff${yaml('a', 1).replaceAll('\n', '\r\n')}`, encoding);
  expect(defaultNamespace(loadConfig({ HOME }, { kubeconfig: file(encoding, bytes) }))).toBe(
    'ns-a',
  );
});

test.each([
  ['UTF-8', (text) => Buffer.from(`\ufeff${text}`)],
  ['UTF-16LE with no mark', (text) => Buffer.from(text, 'utf16le')],
  ['UTF-16BE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
])('the files that a kubeconfig names can be in %s too', async (_, encode) => {
  file('token', encode('secret\r\n'));
  file('ca.crt', encode('-----BEGIN\r\nAAAA\r\n'));
  const text = yaml('a', 1)
    .replace('{token: t}}', '{tokenFile: token}}, {name: unused, user: {tokenFile: /missing}}')
    .replace('server:', 'certificate-authority: ca.crt, server:');
  const options = { headers: {} };
  await loadConfig({ HOME }, { kubeconfig: file('c', encode(text)) }).applyToHTTPSOptions(options);
  expect(options.headers.Authorization).toBe('Bearer secret');
  expect(String(options.ca)).toBe('-----BEGIN\nAAAA\n');
});

test.each([
  ['', /has no context\. Check/],
  [yaml('a', 1).replace('current-context: a', ''), /no current context\. Pass .* one of: a\./],
  [yaml('a', 1).replace('{cluster: a', '{cluster: b'), /no cluster "b", which its context "a"/],
])('what a kubeconfig lacks is named: %#', (text, message) => {
  expect(() => loadConfig({ HOME }, { kubeconfig: file('lacking', text) })).toThrow(message);
});

test('a damaged file is named, and its content is not repeated', () => {
  const load = () => loadConfig({ HOME }, { kubeconfig: file('bad', 'token: hunter2\n  : [') });
  expect(load).toThrow(/Cannot read the kubeconfig .*bad/);
  expect(load).not.toThrow(/hunter2/);
});
