import { request } from 'node:http';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { errorCode } from '../../locks/system-error.ts';
import { GATE_PATH, type GateAnswer, parseAnswer } from './protocol.ts';

const RECONNECT_MS = 100;

export type WaitOptions = Readonly<{
  socketPath: string;
  /** Undefined waits for ever, and 0 tries once. */
  timeoutMs: number | undefined;
  /** How long the first try may take, however short the timeout. */
  firstTryMs: number;
  /** A sidecar that is away for less than this is only restarting. */
  silenceMs: number;
  explainSilence(code: string): string;
  print(line: string): void;
}>;

export type Outcome = Readonly<{ kind: 'held' | 'refused' | 'timedOut'; message: string }>;

/** Reads one connection's answers. Resolves with the code of whatever ended it. */
function listen(
  socketPath: string,
  hear: (answer: GateAnswer) => void,
  signal: AbortSignal,
): Promise<string> {
  return new Promise((resolve) => {
    const fail = (error: unknown): void => resolve(errorCode(error) ?? 'EIO');
    const call = request({ socketPath, method: 'POST', path: GATE_PATH, agent: false, signal });
    call.on('error', fail).end();
    call.on('response', (response) => {
      response.on('close', () => resolve('ECONNRESET'));
      createInterface({ input: response })
        .on('error', fail)
        .on('line', (line) => {
          const answer = parseAnswer(line);
          if (answer) hear(answer);
        });
    });
  });
}

/** Waits for the sidecar's last word, through any number of its restarts. */
export async function waitAtGate(options: WaitOptions): Promise<Outcome> {
  const { timeoutMs } = options;
  const over = new AbortController();
  const outcome = Promise.withResolvers<Outcome>();
  let printed = '';
  let lastCode = 'ETIMEDOUT';
  let wasTried = false;
  let isOverdue = false;

  const say = (message: string): void => {
    if (message !== printed) options.print(message);
    printed = message;
  };
  const giveUp = (): void =>
    outcome.resolve({ kind: 'timedOut', message: printed || options.explainSilence(lastCode) });
  const complain = (): void => say(options.explainSilence(lastCode));
  let silence: NodeJS.Timeout | undefined = setTimeout(complain, options.silenceMs);

  const hear = ({ state, message }: GateAnswer): void => {
    clearTimeout(silence);
    silence = undefined;
    if (state === 'held' || state === 'refused') return outcome.resolve({ kind: state, message });
    if (message !== '') say(message);
    wasTried ||= state === 'waiting';
    if (wasTried && isOverdue) giveUp();
  };
  const expire = (): void => {
    isOverdue = true;
    if (wasTried) giveUp();
  };
  const deadlines =
    timeoutMs === undefined
      ? []
      : [
          setTimeout(expire, timeoutMs),
          setTimeout(giveUp, Math.max(timeoutMs, options.firstTryMs)),
        ];

  const stayConnected = async (): Promise<void> => {
    while (!over.signal.aborted) {
      lastCode = await listen(options.socketPath, hear, over.signal);
      if (over.signal.aborted) return;
      silence ??= setTimeout(complain, options.silenceMs);
      await sleep(RECONNECT_MS);
    }
  };
  stayConnected().catch(outcome.reject);
  try {
    return await outcome.promise;
  } finally {
    over.abort();
    for (const timer of [silence, ...deadlines]) clearTimeout(timer);
  }
}
