export type Result = 'ok' | 'warn' | 'fail' | 'skip';

/** One line of the doctor's report. A message that is not `ok` has the cause and the remedy. */
export type Finding = Readonly<{ check: string; result: Result; message: string }>;

export const finding = (check: string, result: Result, message: string): Finding => ({
  check,
  result,
  message,
});

export const hasFailure = (findings: readonly Finding[]): boolean =>
  findings.some(({ result }) => result === 'fail');
