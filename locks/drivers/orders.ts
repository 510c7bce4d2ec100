import * as z from 'zod';
import { type Notice, tokenSchema } from '../terms.ts';

/**
 * `ask`: the holder is to release, or else be stopped. `force`: it is killed. `break`: it is killed,
 * and if it is silent it may be replaced whatever the takeover policy says.
 */
export const orderSchema = z.enum(['ask', 'force', 'break']);
export type Order = z.infer<typeof orderSchema>;

/** For each order, the greatest token that it applies to. */
export const ordersSchema = z.object({
  brokenThrough: tokenSchema,
  forcedThrough: tokenSchema.default(0),
  askedThrough: tokenSchema.default(0),
});
export type Orders = z.infer<typeof ordersSchema>;

export const NO_ORDERS: Orders = { brokenThrough: 0, forcedThrough: 0, askedThrough: 0 };

const FIELDS = { ask: 'askedThrough', force: 'forcedThrough', break: 'brokenThrough' } as const;

export const KILLED_BY = {
  break: { reason: 'LockBroken', message: 'Someone ran "disklock break".' },
  force: { reason: 'LockRevoked', message: 'Someone ran "disklock revoke --force".' },
} as const;

/** Undefined if the orders say so already. */
export function withOrder(orders: Orders, order: Order, through: number): Orders | undefined {
  return through > orders[FIELDS[order]] ? { ...orders, [FIELDS[order]]: through } : undefined;
}

export function mergeOrders(copies: readonly Orders[]): Orders {
  const merged = { ...NO_ORDERS };
  for (const field of Object.values(FIELDS))
    merged[field] = Math.max(0, ...copies.map((it) => it[field]));
  return merged;
}

export type Renewal =
  /** Nobody has taken the lock, and nobody can within `failoverAfter` of `hold.provenAtMs`. */
  | { kind: 'renewed'; isRecalled?: true }
  /** As `renewed`, but someone broke the lock: stop the owner, renewing until it is quiet. */
  | { kind: 'revoked'; why: Notice }
  /** Kill the owner now. */
  | { kind: 'lost'; why: Notice };

export const TAKEN: Notice = { reason: 'LockTaken', message: 'Someone else has taken the lock.' };

export const lost = (why: Notice): Renewal => ({ kind: 'lost', why });

/** The outcome of a renewal that found nothing else wrong. */
export function renewalUnder(orders: Orders, token: number): Renewal {
  if (token <= orders.brokenThrough) return { kind: 'revoked', why: KILLED_BY.break };
  if (token <= orders.forcedThrough) return { kind: 'revoked', why: KILLED_BY.force };
  return token <= orders.askedThrough ? { kind: 'renewed', isRecalled: true } : { kind: 'renewed' };
}
