import type { Pod, Resources } from './pod.ts';

const NAMES = ['cpu', 'memory', 'ephemeral-storage'] as const;
/** Node.js does not start reliably in less. */
const MEMORY_MIN = '64Mi';

const SCALES: Readonly<Record<string, number>> = {
  m: 1e-3,
  k: 1e3,
  M: 1e6,
  G: 1e9,
  Ki: 2 ** 10,
  Mi: 2 ** 20,
  Gi: 2 ** 30,
};

/**
 * The gate copies the pod's first container. That already satisfies the namespace's LimitRange,
 * keeps the QoS class, and costs no quota, because a pod is charged the larger of its init
 * container and its other containers, not their sum. What the administrator configured wins.
 */
export function gateResources(pod: Pod, configured: Resources): Resources {
  const model = pod.spec.containers[0]?.resources ?? {};
  const requests: Record<string, string> = {};
  const limits: Record<string, string> = {};
  for (const name of NAMES) {
    const [request, limit] = choose(pod, name, model, configured);
    if (request !== undefined) requests[name] = request;
    if (limit !== undefined) limits[name] = limit;
  }
  return { requests, limits };
}

type Pair = readonly [request: string | undefined, limit: string | undefined];

function choose(pod: Pod, name: string, model: Resources, configured: Resources): Pair {
  const copied: Pair = [model.requests?.[name], model.limits?.[name]];
  // Under pod-level resources, only the pod's own figures are sure to fit.
  if (pod.spec.resources !== undefined) return copied;
  // Stating what the model leaves open could lift the pod out of BestEffort.
  if (copied[0] === undefined && copied[1] === undefined) return copied;
  const [request, limit] = [configured.requests?.[name], configured.limits?.[name]];
  const ceiling = limit ?? request;
  if (ceiling !== undefined) {
    return copied[0] === copied[1] ? [ceiling, ceiling] : [request ?? limit, limit];
  }
  const starved = name === 'memory' && amount(copied[1]) < amount(MEMORY_MIN);
  return starved ? [MEMORY_MIN, MEMORY_MIN] : copied;
}

/** Infinite for no limit, and for the suffixes from tera upwards. */
function amount(quantity: string | undefined): number {
  const [, digits, suffix] = /^([\d.]+(?:e\d+)?)([a-zA-Z]*)$/.exec(quantity ?? '') ?? [];
  if (digits === undefined) return Number.POSITIVE_INFINITY;
  return Number(digits) * (suffix ? (SCALES[suffix] ?? Number.POSITIVE_INFINITY) : 1);
}
