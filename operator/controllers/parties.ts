import type { DiskLock, Party } from '../../crds/disk-lock.ts';
import type { Holder, LockReport, PodReport } from '../../crds/lock-node.ts';
import type { Sighting } from './caches.ts';
import { safeName } from './wording.ts';

/** A holder or waiter. `sighting` and `report` are absent for one known only from the disk. */
export type Member = Readonly<{ party: Party; sighting?: Sighting; report?: LockReport }>;
export type Members = Readonly<{ holders: Member[]; waiters: Member[]; isHandingOver?: boolean }>;

/** Who holds and who waits, from reports that arrive in any order and may be out of date. */
export function membersOf(
  lock: DiskLock,
  sightings: readonly Sighting[],
  isOurHost: (hostId: string) => boolean,
): Members {
  const among = (listOf: (pod: PodReport) => readonly LockReport[]): Required<Member>[] =>
    sightings.flatMap((sighting) =>
      listOf(sighting.pod)
        .filter(({ name, mode }) => name === lock.metadata.name && mode !== 'readonly')
        .map((report) => ({ sighting, report, party: reportedParty(sighting, report) })),
    );
  // A pod waits at its gate, or on its socket while it runs.
  const waiters = among(({ state, locks, absent = [] }) =>
    state === 'Waiting' ? locks : absent.filter(({ heldBy }) => heldBy.length > 0),
  ).filter(({ sighting }) => sighting.reachable);
  const onDisk = waiters
    .flatMap(({ report }) => report.heldBy)
    .map((holder) => ({ party: diskParty(holder, lock.metadata.namespace, isOurHost) }));
  // A holder's own word comes last, so it replaces what waiters read about it.
  const own = among(({ state, locks }) => (state === 'Waiting' ? [] : locks));
  const claimed = new Map<string, Member>([...onDisk, ...own].map((it) => [idOf(it.party), it]));
  const candidates = [...claimed.values()].filter((it) => it.sighting?.pod.state !== 'Fenced');
  const holders = candidates.filter((it) => !isSuperseded(it, candidates, lock));
  return {
    holders: holders.sort((a, b) => (b.party.token ?? 0) - (a.party.token ?? 0) || byAge(a, b)),
    waiters: waiters.sort(byAge),
    isHandingOver: sightings.some(
      ({ pod, reachable }) => reachable && pod.handover?.locks.includes(lock.metadata.name),
    ),
  };
}

export function idOf({ node, pod, token }: Party): string {
  return JSON.stringify([node, pod, token]);
}

/** A dead node never withdraws its report, but a later grant proves that its own has ended. */
function isSuperseded(
  { party, sighting }: Member,
  all: readonly Member[],
  lock: DiskLock,
): boolean {
  const { token } = party;
  if (token === undefined || lock.spec.driver === 'nop') return false;
  const replaced = all.some(
    ({ party: other }) =>
      (other.token ?? 0) > token && (other.mode === 'exclusive' || party.mode === 'exclusive'),
  );
  if (replaced || sighting?.reachable !== false) return replaced;
  // The successor may have come and gone.
  const stillListed = lock.status?.holders.some((holder) => idOf(holder) === idOf(party));
  return token < (lock.status?.token ?? 0) && !stillListed;
}

function byAge({ party: a }: Member, { party: b }: Member): number {
  const [left, right] = [`${a.since} ${a.pod}`, `${b.since} ${b.pod}`];
  return left < right ? -1 : Number(left > right);
}

function reportedParty({ node, pod }: Sighting, { mode, since, token }: LockReport): Party {
  const party = { pod: safeName(pod.name), node, mode, ...sinceField(since) };
  return pod.state === 'Waiting' || token === undefined ? party : { ...party, token };
}

function diskParty(holder: Holder, namespace: string, isOurHost: (id: string) => boolean): Party {
  const { name, node, mode, token, since, hostId } = holder;
  const neighbour = name.startsWith(`${namespace}/`) && isOurHost(hostId);
  return {
    pod: safeName(neighbour ? name.slice(namespace.length + 1) : name),
    node: safeName(node),
    mode,
    token,
    ...sinceField(since),
    ...(!neighbour && { external: true }),
  };
}

/** The API server would reject the whole status over one time that is not RFC 3339. */
function sinceField(text: string): Pick<Party, 'since'> {
  const date = new Date(text);
  const year = date.getUTCFullYear();
  return year >= 1970 && year <= 9999 ? { since: `${date.toISOString().slice(0, 19)}Z` } : {};
}
