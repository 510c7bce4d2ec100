import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'vitest';
import { isInstalled } from '../cluster/exec.ts';
import { cliHost, useBuiltCli } from '../support/cli-host.ts';
import { findProblems, writerCommand } from '../support/overlap.ts';
import { daemonPid } from '../support/test-host.ts';

/* This is here because it mostly waits, as the peers do. */

const CLI = useBuiltCli();

/**
 * A renewal is two writes, and must end within 0.53 T of when the one before it began. So with
 * T = 40 s the limit for one write is 5.3 s.
 */
const HOLDER = ['--failover-after', '40s'];
const [UNDER_THE_LIMIT, OVER_THE_LIMIT] = ['4s', '6s'];
/** By its own time, it would take over between any two of the holder's slow renewals. */
const RIVAL = ['--failover-after', '7s', '--takeover', 'Always'];

test('a slow disk is ridden out, a slower one fences, and a hasty rival waits', async (context) => {
  const { expect } = context;
  context.skip(!(await isInstalled('strace')), 'install strace');
  const [a, b] = [cliHost(context, CLI), cliHost(context, CLI)];
  const log = join(a.home, 'log');
  writeFileSync(log, '');
  const run = (flags: string[], command: string[]) => [
    'run',
    '--driver',
    'lease',
    ...flags,
    a.data,
    '--',
    ...command,
  ];
  const holder = a.start(run(HOLDER, writerCommand(log, 'holder')));
  await expect.poll(() => readFileSync(log, 'utf8')).toContain('holder 1');
  const rival = b.start(run(RIVAL, writerCommand(log, 'rival', { lines: 2 })));
  await expect.poll(() => rival.output.stderr).toContain('waiting');

  const delayWrites = (delay: string) => {
    const keeper = `--attach=${daemonPid(a.runDirectory, 'keeper')}`;
    const options = [
      '--follow-forks',
      '--trace=pwrite64',
      `--inject=pwrite64:delay_enter=${delay}`,
    ];
    const strace = spawn('strace', [keeper, ...options], { stdio: ['ignore', 'ignore', 'pipe'] });
    const ended = once(strace, 'close');
    let trace = '';
    strace.stderr.on('data', (chunk) => (trace += chunk));
    const stop = async () => {
      strace.kill();
      await ended;
    };
    context.onTestFinished(stop);
    return { stop, count: () => trace.split('DELAYED').length - 1 };
  };
  const slow = delayWrites(UNDER_THE_LIMIT);
  await expect.poll(slow.count).toBeGreaterThanOrEqual(5);
  await slow.stop();
  expect(holder.output.stderr).toContain('warning');
  expect([holder.child.exitCode, readFileSync(log, 'utf8').includes('rival')]).toEqual([
    null,
    false,
  ]);

  const slower = delayWrites(OVER_THE_LIMIT);
  expect(await holder.done).toMatchObject({
    status: 76,
    stderr: expect.stringContaining('fenced'),
  });
  await slower.stop();
  expect(await rival.done).toMatchObject({ status: 0 });
  expect(findProblems(readFileSync(log, 'utf8'))).toEqual([]);
});
