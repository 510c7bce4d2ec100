import type { Notice } from '../terms.ts';

export const ENDED_WHILE_PAUSED: Notice = {
  reason: 'EndedWhilePaused',
  message: 'It was told to end while it was paused, and could not be thawed safely.',
};

export const RECALLED: Notice = {
  reason: 'LockRevoked',
  message: 'Someone ran "disklock revoke", and the lock was not released in time.',
};

export const RESTARTED_UNLOCKED: Notice = {
  reason: 'RestartedUnlocked',
  message:
    'A container was to start while the pod ran without its lock, and would have taken the lock for granted.',
};

export const INCOMING: Notice = {
  reason: 'Incoming',
  message: 'It is the target of a live handover, and must not write until it has acquired.',
};

export const RELEASED_BY_OWNER: Notice = {
  reason: 'Released',
  message: 'It has released a lock, and must not write there until it has acquired it again.',
};

export const HANDED_OVER: Notice = {
  reason: 'HandedOver',
  message: 'It has handed its lock over, and must not write there any more.',
};
