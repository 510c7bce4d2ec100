/** A failed system call, with the same `code` as Node's own errors. */
export class SystemError extends Error {
  override readonly name = 'SystemError';
  readonly code: string;

  constructor(code: string, call: string, description = 'failed') {
    super(`${code}: ${description}, ${call}`);
    this.code = code;
  }
}

export function errorCode(error: unknown): string | undefined {
  if (!(error instanceof Error) || !('code' in error)) return undefined;
  return typeof error.code === 'string' ? error.code : undefined;
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes(errorCode(error) ?? '');
}

/** What a descriptor gives for good once its server has forgotten it, or dropped its lock. */
export function isDeadDescriptor(error: unknown): boolean {
  return hasCode(error, 'EIO', 'EBADF', 'EBADFD', 'ESTALE');
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
