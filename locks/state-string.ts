import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import * as z from 'zod';
import { type Mark, markSchema } from './drivers/succession.ts';
import { LockError } from './lock-error.ts';

/*
 * `disklock1.BODY.CHECKSUM`. The body is JSON in base64url: each lock's last grant, under a digest
 * of the lock's name. It is no secret and no permission. Only the disk can say that it is current.
 */

const VERSION = 1;
export const STATE_LENGTH_MAX = 16_384;
const SHAPE = /^disklock(\d{1,9})\.([\w-]+)\.([0-9a-f]{8})$/;

const bodySchema = z.record(z.string().regex(/^[0-9a-f]{12}$/), markSchema);

const keyOf = (name: string): string =>
  createHash('sha256').update(name).digest('hex').slice(0, 12);
const checksum = (body: string): string => crc32(body).toString(16).padStart(8, '0');

export function encodeState(marks: Iterable<readonly [name: string, mark: Mark]>): string {
  const entries = Array.from(
    marks,
    ([name, mark]) => [keyOf(name), markSchema.parse(mark)] as const,
  );
  const json = JSON.stringify(Object.fromEntries(entries.toSorted(([a], [b]) => (a < b ? -1 : 1))));
  const body = Buffer.from(json).toString('base64url');
  return `disklock${VERSION}.${body}.${checksum(body)}`;
}

function garbled(cause: string): LockError {
  const remedy = 'Pass the whole string that a release or GET /v1/locks gave.';
  return new LockError('StateGarbled', { problem: `The state is garbled: ${cause}.`, remedy });
}

/** Gives the way to look a lock up in it. Throws a LockError. */
export function decodeState(text: string): (name: string) => Mark | undefined {
  if (text.length > STATE_LENGTH_MAX) throw garbled(`it is over ${STATE_LENGTH_MAX} characters`);
  const state = text.trim();
  const version = Number(/^disklock(\d{1,9})\./.exec(state)?.[1]);
  if (version > VERSION) {
    throw new LockError('StateTooNew', {
      problem: `The state has format ${version}; this disklock reads ${VERSION}.`,
      remedy: 'Upgrade disklock here to the release that made it.',
    });
  }
  const [, , body = '', sum] = SHAPE.exec(state) ?? [];
  if (version !== VERSION || !sum) throw garbled('it is cut short, or is not a state');
  if (sum !== checksum(body)) throw garbled('its checksum is wrong');
  try {
    const marks = bodySchema.parse(JSON.parse(Buffer.from(body, 'base64url').toString()));
    return (name) => marks[keyOf(name)];
  } catch {
    throw garbled('its content makes no sense');
  }
}
