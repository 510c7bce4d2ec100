import type { Socket } from 'node:net';
import * as z from 'zod';
import { messageOf } from '../system-error.ts';
import { receiveJson, sendJson } from './lines.ts';

const envelopeSchema = z.object({ id: z.int(), request: z.unknown() });

/** Answers requests. An answer that is ready at once goes out before any later event. */
export function answerRequests<Request>(
  socket: Socket,
  schema: z.ZodType<Request>,
  handle: (request: Request) => unknown,
): void {
  receiveJson(socket, (message) => {
    const envelope = envelopeSchema.safeParse(message);
    if (!envelope.success) return void socket.destroy();
    const { id, request } = envelope.data;
    const succeed = (result: unknown): void => sendJson(socket, { id, result });
    const fail = (error: unknown): void => {
      const text = error instanceof z.ZodError ? z.prettifyError(error) : messageOf(error);
      sendJson(socket, { id, error: text });
    };
    try {
      const result = handle(schema.parse(request));
      if (result instanceof Promise) result.then(succeed, fail);
      else succeed(result);
    } catch (error) {
      fail(error);
    }
  });
}

export function sendEvent(socket: Socket, event: unknown): void {
  sendJson(socket, { event });
}
