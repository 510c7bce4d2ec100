import type { IncomingMessage, RequestListener } from 'node:http';
import type { Logger } from 'pino';
import * as z from 'zod';
import type { Decision } from './admit.ts';
import { Binding, REHEARSED } from './binding.ts';
import { Pod } from './pod.ts';

const WEBHOOK_PATH = '/pods';
export const BINDING_PATH = '/bindings';
/** The API server takes objects of up to 3 MiB. */
export const REVIEW_BYTES_MAX = 4 * 1024 * 1024;

const Review = z.object({
  request: z.object({
    uid: z.string(),
    namespace: z.string(),
    dryRun: z.boolean().optional(),
    object: z.unknown(),
  }),
});

export type Decide = Readonly<{
  pod(pod: Pod, namespace: string): Promise<Decision>;
  binding(binding: Binding, namespace: string): Promise<Decision>;
}>;
type Reply = Readonly<{ code: number; body: object }>;

/** Speaks AdmissionReview. Whatever goes wrong, the pod is refused, never let through. */
export function webhook(decide: Decide, log: Logger): RequestListener {
  return (request, response) => {
    reply(request, decide, log).then(
      ({ code, body }) => {
        response.writeHead(code, { 'Content-Type': 'application/json' }).end(JSON.stringify(body));
      },
      (error: unknown) => {
        log.warn({ err: error }, 'unreadable admission request');
        response.writeHead(400).end();
      },
    );
  };
}

async function reply(request: IncomingMessage, decide: Decide, log: Logger): Promise<Reply> {
  const path = request.url?.split('?')[0];
  if (request.method !== 'POST' || (path !== WEBHOOK_PATH && path !== BINDING_PATH)) {
    return {
      code: 404,
      body: { message: `Only POST ${WEBHOOK_PATH} and ${BINDING_PATH} are served.` },
    };
  }
  const text = await readBounded(request);
  if (text === undefined) {
    return { code: 413, body: { message: `A review is limited to ${REVIEW_BYTES_MAX} bytes.` } };
  }
  const { uid, namespace, dryRun, object } = Review.parse(JSON.parse(text)).request;
  let response: object;
  try {
    let decision: Decision = { kind: 'refuse', message: REHEARSED };
    if (path === WEBHOOK_PATH) decision = await decide.pod(Pod.parse(object), namespace);
    else if (!dryRun) decision = await decide.binding(Binding.parse(object), namespace);
    if (decision.kind === 'refuse' && !dryRun)
      log.info({ namespace, why: decision.message }, 'pod refused');
    response = encode(decision);
  } catch (error) {
    log.error({ namespace, err: error }, 'cannot judge a pod');
    const message =
      'disklock could not check this pod. Try again; the log of disklock-operator has the cause.';
    response = { allowed: false, status: { code: 500, message } };
  }
  const envelope = { apiVersion: 'admission.k8s.io/v1', kind: 'AdmissionReview' };
  return { code: 200, body: { ...envelope, response: { uid, ...response } } };
}

function encode(decision: Decision): object {
  if (decision.kind === 'refuse') {
    return { allowed: false, status: { code: 400, message: decision.message } };
  }
  const patch = Buffer.from(JSON.stringify(decision.patch)).toString('base64');
  return { allowed: true, warnings: decision.warnings, patchType: 'JSONPatch', patch };
}

async function readBounded(request: IncomingMessage): Promise<string | undefined> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    // The excess is read and dropped, so that the sender gets our answer instead of a reset.
    if (bytes <= REVIEW_BYTES_MAX) chunks.push(chunk);
  }
  return bytes > REVIEW_BYTES_MAX ? undefined : Buffer.concat(chunks).toString();
}
