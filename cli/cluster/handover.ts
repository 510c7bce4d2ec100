import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { parseDurationMs } from '../../crds/duration.ts';
import { hasFinished, type LockHandover } from '../../crds/lock-handover.ts';
import { NamespacedMeta } from '../../crds/meta.ts';
import { lockHandovers, podsAs } from '../../kube/resources.ts';
import { ClusterError, EXIT } from '../exit.ts';
import { say } from '../print.ts';
import type { Session } from './session.ts';

const POLL_MS = 200;
/** The operator writes a status within moments, if it runs. */
const OPERATOR_SILENCE_MS = 15_000;

const pods = podsAs(z.object({ metadata: NamespacedMeta }));

export type HandoverFlags = Readonly<{ live?: boolean; timeout?: string; wait?: boolean }>;

export async function handover(
  session: Session,
  names: readonly [from: string, to: string],
  flags: HandoverFlags,
): Promise<number> {
  const { client, namespace } = session;
  const timeoutMs = flags.timeout === undefined ? undefined : parseDurationMs(flags.timeout);
  const [from, to] = await Promise.all([
    session.find(pods, names[0]),
    session.find(pods, names[1]),
  ]);
  const { name: target, uid } = to.metadata;
  const name = `${target.slice(0, 230).replace(/[.-]+$/, '')}-${Date.now().toString(36)}`;
  const timeout = timeoutMs && (timeoutMs % 1000 === 0 ? `${timeoutMs / 1000}s` : `${timeoutMs}ms`);
  const created = await client.create(lockHandovers, {
    metadata: {
      namespace,
      name,
      ownerReferences: [{ apiVersion: 'v1', kind: 'Pod', name: target, uid }],
    },
    spec: {
      from: from.metadata.name,
      to: target,
      mode: flags.live ? 'Live' : 'Cold',
      timeout: timeout === 0 ? '0s' : timeout,
    },
  });
  const result = flags.wait === false ? created : await follow(session, created);
  const { apiVersion, kind } = lockHandovers;
  session.show({ apiVersion, kind, ...result }, [
    `lockhandover/${name} ${result.status?.phase.toLowerCase() ?? 'created'}`,
  ]);
  return result.status?.phase === 'Failed' ? EXIT.notAcquired : EXIT.ok;
}

/** Tells each step on stderr. */
async function follow({ client }: Session, created: LockHandover): Promise<LockHandover> {
  const { namespace, name } = created.metadata;
  say(
    `Following lockhandover/${name}. It goes on if you interrupt this; delete it to call it off.`,
  );
  const startedAtMs = performance.now();
  let told = '';
  for (;;) {
    const found = await client.get(lockHandovers, { namespace, name });
    if (!found)
      throw new ClusterError(
        `The LockHandover ${name} was deleted, alone or with its target pod.`,
        'See who has the lock: kubectl get disklocks',
      );
    const isUnseen = performance.now() - startedAtMs > OPERATOR_SILENCE_MS;
    const message = found.status?.conditions.find(({ type }) => type === 'Ready')?.message;
    const line = found.status
      ? `${found.status.phase}: ${message}`
      : isUnseen
        ? 'The operator has not seen it. Is disklock-operator running?'
        : '';
    if (line !== told) say(line);
    told = line;
    if (hasFinished(found)) return found;
    await sleep(POLL_MS);
  }
}
