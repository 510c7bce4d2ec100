/**
 * The gate posts to this path and reads lines of JSON until its wait is over. A gate is as old as
 * its pod, so every later sidecar must keep to this.
 */
export const GATE_PATH = '/v1/gate';

/**
 * `pending`: the locks have not been tried yet. `waiting`: they were, and the wait goes on.
 * `held`: the pod may start. `refused`: it never may.
 */
const GATE_STATES = ['pending', 'waiting', 'held', 'refused'] as const;

export type GateAnswer = Readonly<{ state: (typeof GATE_STATES)[number]; message: string }>;

/** Undefined for a line that means nothing to this gate. */
export function parseAnswer(line: string): GateAnswer | undefined {
  let value: unknown;
  try {
    value = JSON.parse(line);
  } catch {
    return undefined;
  }
  if (typeof value !== 'object' || value === null) return undefined;
  if (!('state' in value) || !('message' in value)) return undefined;
  const state = GATE_STATES.find((it) => it === value.state);
  return state && typeof value.message === 'string' ? { state, message: value.message } : undefined;
}
