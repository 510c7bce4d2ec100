import * as z from 'zod';
import { printable } from '../crds/input-error.ts';

const Status = z.object({ reason: z.string().default(''), message: z.string() });

/** The API server answered, and refused. */
export class ApiError extends Error {
  override readonly name = 'ApiError';
  readonly code: number;
  /** The Status object's reason, such as AlreadyExists; empty if a proxy answered. */
  readonly reason: string;

  constructor(code: number, body: string) {
    const { reason, message } = readStatus(body) ?? { reason: '', message: `HTTP ${code} ${body}` };
    super(printable(message, 2000));
    this.code = code;
    this.reason = reason;
  }
}

export function hasCode(error: unknown, ...codes: number[]): error is ApiError {
  return error instanceof ApiError && codes.includes(error.code);
}

function readStatus(body: string): z.infer<typeof Status> | undefined {
  try {
    return Status.parse(JSON.parse(body));
  } catch {
    return undefined;
  }
}
