import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { checkLog, findProblems, type WriterOptions, writerCommand } from './overlap.ts';

const cases: [rule: string, log: string, problems: string[]][] = [
  ['an empty log is sound', '', []],
  ['writers may take turns', 'a 1|a 2|b 1|b 2|', []],
  ['a writer may restart within its turn', 'a 1|a 2|a 1|b 1|', []],
  ['shared writers may interleave', 'a 1 shared|b 1 shared|a 2 shared|c 1|', []],
  ['an unfinished last line is ignored', 'a 1|b 1|a', []],
  ['one late line is an overlap', 'a 1|b 1|b 2|a 2|', ['line 2: b began before a had ended']],
  ['a restart after a rival overlaps', 'a 1|b 1|a 1|', ['line 2: b began before a had ended']],
  ['shared inside exclusive', 'a 1|b 1 shared|a 2|', ['line 2: b began before a had ended']],
  ['exclusive inside shared', 'a 1 shared|b 1|a 2 shared|', ['line 2: b began before a had ended']],
  ['a lost line is damage', 'a 1|a 3|', ['line 2: a jumps from 1 to 3']],
  ['a lost beginning is damage', 'a 1|b 4|', ['line 2: b jumps from 0 to 4']],
  ['a hole is damage', 'a 1|\0\0a 2|', ['line 2 is garbled: "\\u0000\\u0000a 2"']],
  ['tokens may skip', 'a 1 token=1|b 1 token=5|', []],
  ['tokens must grow', 'a 1 token=2|b 1 token=2|', ['line 2: b has token 2, after token 2']],
];

test.each(cases)('%s', (_rule, log, problems) => {
  expect(findProblems(log.replaceAll('|', '\n'))).toEqual(problems);
});

function emptyLog() {
  const folder = mkdtempSync(join(tmpdir(), 'overlap '));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = join(folder, 'log');
  writeFileSync(path, '');
  return {
    verdict: () => checkLog(readFileSync(path, 'utf8')),
    start(writer: string, options?: WriterOptions) {
      const [program, ...args] = writerCommand(path, writer, options);
      const child = spawn(program!, args, { stdio: 'ignore' });
      onTestFinished(() => void child.kill('SIGKILL'));
      return child;
    },
  };
}

test('real writers that run one after the other are sound', async () => {
  const log = emptyLog();
  await once(log.start('a', { lines: 2, token: '1' }), 'exit');
  await once(log.start('b', { lines: 3, token: '$((1 + 1))' }), 'exit');
  expect(log.verdict()).toMatchObject({
    turns: [
      { writer: 'a', lineCount: 2, token: 1 },
      { writer: 'b', lineCount: 3, token: 2 },
    ],
    overlaps: [],
    damage: [],
  });
});

test('a real writer that is slow to stop overlaps its rival', async () => {
  const log = emptyLog();
  const slow = log.start('slow', { linesAfterTerm: 3 });
  await expect.poll(() => log.verdict().turns).toHaveLength(1);
  await once(log.start('rival', { lines: 1 }), 'exit');
  slow.kill('SIGTERM');
  await once(slow, 'exit');
  expect(log.verdict().overlaps).toMatchObject([{ first: 'slow', second: 'rival' }]);
});
