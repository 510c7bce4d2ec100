import type { Socket } from 'node:net';

/** Enough for the statuses of thousands of owners. A peer that exceeds it is disconnected. */
const BACKLOG_MAX_BYTES = 32 * 1024 * 1024;

export function sendJson(socket: Socket, message: unknown): void {
  if (socket.writableLength > BACKLOG_MAX_BYTES) socket.destroy();
  if (socket.writable) socket.write(`${JSON.stringify(message)}\n`);
}

/** Calls `receive` with each line of JSON, in order. A line that is not JSON ends the socket. */
export function receiveJson(socket: Socket, receive: (message: unknown) => void): void {
  let partial = '';
  socket.setEncoding('utf8');
  // 'close' follows every error, and is where callers react.
  socket.on('error', () => {});
  socket.on('data', (chunk: string) => {
    const lines = chunk.split('\n');
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? '';
    if (partial.length > BACKLOG_MAX_BYTES) socket.destroy();
    for (const line of lines) {
      let message: unknown;
      try {
        message = JSON.parse(line);
      } catch {
        socket.destroy();
      }
      if (!socket.destroyed) receive(message);
    }
  });
}
