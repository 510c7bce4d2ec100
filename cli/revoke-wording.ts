export function revokeWarning(force: boolean): string {
  return force
    ? 'A live holder is killed at once.'
    : 'A holder that does not release when asked is stopped.';
}
