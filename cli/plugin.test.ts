// What the cluster's commands do before they reach a cluster. The rest is in test/e2e/plugin.test.ts.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { cliHost, useBuiltCli } from '../test/support/cli-host.ts';

const CLI = useBuiltCli();

function host(context) {
  const { home, start } = cliHost(context, CLI);
  const env = { KUBECONFIG: join(home, 'config'), HOME: home };
  const save = (name, content) => writeFileSync(join(home, name), content);
  return { save, disklock: (...words) => start(words, env).done };
}

describe.concurrent('without a cluster', () => {
  test('inspect reads files as Windows saves them, and tells three misses apart', async (context) => {
    const { save, disklock } = host(context);
    save(
      'a.json',
      Buffer.from('\ufeff{"a": [1, {"é": {"d": "x\\u001b"}}],\r\n"none": []}\r\n', 'utf16le'),
    );
    save('keys.yaml', '\ufeffb:\r\n  c: é\r\n');
    const inspect = (path, ...more) => disklock('inspect', path, '-f', 'a.json', ...more);
    context
      .expect(await inspect('a.-1.(b.c).d', '--keys-from', 'keys.yaml'))
      .toEqual({ status: 0, stdout: 'x\\u{1b}\n', stderr: '' });
    for (const [path, error] of [
      ['a.2', 'NoValue'],
      ['b.c', 'MissingParent'],
      ['none.0', 'EmptyContainer'],
    ]) {
      const { status, stdout } = await inspect(path, '--json');
      context.expect([status, JSON.parse(stdout).error]).toEqual([1, error]);
    }
  });

  test('bad input is refused with its cause, and is not obeyed by the terminal', async (context) => {
    const { save, disklock } = host(context);
    save('old.yaml', Buffer.from('a: 1\nb: caf\xe9\n', 'latin1'));
    for (const [words, cause] of [
      [['inspect', 'a', '-f', 'old.yaml'], 'line 2 is not UTF-8'],
      [['inspect', 'a', '-f', '/dev/zero'], 'limit of 16 MiB'],
      [['inspect', 'a.'.repeat(40)], 'too deep'],
      [['status', '-o', 'yaml', '--json'], 'contradict'],
      [['status', '--\x1b[2J'], "unknown option '--\\u{1b}[2J'"],
    ] as const) {
      context
        .expect(await disklock(...words))
        .toEqual({ status: 64, stdout: '', stderr: context.expect.stringContaining(cause) });
    }
  });

  test('bash completes commands, options and their values', async (context) => {
    const { disklock } = host(context);
    const script = `disklock() { "$NODE" "$MAIN" "$@"; }
      ${(await disklock('completion', 'bash')).stdout}
      try() { COMP_WORDS=(disklock "$@"); COMP_CWORD=$#; _disklock; echo "\${COMPREPLY[*]}"; }
      try -n shop sta; try status --he; try why -o ''; try lockspace h
      try why --output =; try why --output=y`;
    const env = { NODE: CLI[0], MAIN: CLI[1] };
    context
      .expect(execFileSync('/bin/bash', ['--norc', '-c', script], { env, encoding: 'utf8' }))
      .toBe('status\n--held --help\njson yaml wide\nhosts help\njson yaml wide\nyaml\n');
  });
});
