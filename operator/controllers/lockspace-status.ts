import { STATUS_LIST_MAX } from '../../crds/disk-lock.ts';
import type { LockspaceReport } from '../../crds/lock-node.ts';
import type { Lockspace, LockspaceMember, LockspaceStatus } from '../../crds/lockspace.ts';
import { conditionsOf, type Finding } from './conditions.ts';
import { listed, safeMessage, safeName, safeReason } from './wording.ts';

export type NodeFacts = Readonly<{
  name: string;
  isSelected: boolean;
  isReachable: boolean;
  report: LockspaceReport | undefined;
}>;

export type LockspaceFacts = Readonly<{
  /** Every node that has a sidecar, in the order of their names. */
  nodes: readonly NodeFacts[];
  holders: readonly Readonly<{ pod: string; node: string }>[];
  /** What is wrong with its claims, a sentence each. */
  claimTroubles: readonly string[];
}>;

const hasJoined = ({ isSelected, isReachable, report }: NodeFacts): boolean =>
  isSelected && isReachable && report !== undefined && report.trouble === undefined;

/** The status that the reports add up to. Equal input gives equal output, whatever `now` is. */
export function lockspaceStatus(
  lockspace: Lockspace,
  facts: LockspaceFacts,
  now: Date,
): LockspaceStatus {
  const { metadata, status: earlier } = lockspace;
  const members = facts.nodes.flatMap((node) => memberOf(lockspace, node, facts) ?? []);
  const troubled = members.filter(({ message }) => message !== undefined);
  const joined = facts.nodes.filter(hasJoined);
  const caretaker = joined.find(({ name }) => name === earlier?.caretaker) ?? joined[0];
  const hosts = caretaker?.report?.hosts ?? [];
  const findings = { Ready: readiness(lockspace, facts), Degraded: degradation(troubled, facts) };
  return {
    nodes: [...new Set([...troubled, ...members])].slice(0, STATUS_LIST_MAX),
    joined: `${joined.length}/${facts.nodes.filter(({ isSelected }) => isSelected).length}`,
    hosts: hosts.slice(0, STATUS_LIST_MAX).map((it) => ({ ...it, name: safeName(it.name) })),
    ...(caretaker && { caretaker: caretaker.name }),
    volumeIds: volumeIdsOf(lockspace, facts.nodes),
    observedGeneration: metadata.generation ?? 0,
    conditions: conditionsOf(lockspace, findings, now),
  };
}

function memberOf(
  { metadata }: Lockspace,
  { name: node, isSelected, isReachable, report }: NodeFacts,
  { holders }: LockspaceFacts,
): LockspaceMember | undefined {
  if (!isSelected || metadata.deletionTimestamp !== undefined) {
    const own = holders.filter((it) => it.node === node).map(({ pod }) => pod);
    const message = safeMessage(`It has holders: ${listed(own)}.`);
    return own.length > 0 ? { node, state: 'Leaving', message } : undefined;
  }
  if (!isReachable) return { node, state: 'Joining', message: 'The node is not ready.' };
  if (report === undefined) return { node, state: 'Joining', message: 'It has no pod there yet.' };
  if (report.trouble)
    return { node, state: 'Joining', message: safeMessage(report.trouble.message) };
  const lacks = report.volumes.flatMap(({ trouble }) => trouble?.message ?? []).join(' ');
  return { node, state: 'Joined', ...(lacks !== '' && { message: safeMessage(lacks) }) };
}

/** The first id that a node finds stays for good. No id is taken twice: it would get two votes. */
function volumeIdsOf({ spec, status }: Lockspace, nodes: readonly NodeFacts[]): string[] {
  const ids = spec.volumes.map((_, index) => status?.volumeIds[index] ?? '');
  for (const { report } of nodes) {
    for (const [index, { volumeId }] of report?.volumes.entries() ?? []) {
      if (ids[index] === '' && volumeId && !ids.includes(volumeId)) ids[index] = volumeId;
    }
  }
  return ids;
}

function readiness({ metadata }: Lockspace, facts: LockspaceFacts): Finding {
  const no = (reason: string, message: string): Finding => ({ status: 'False', reason, message });
  if (metadata.deletionTimestamp !== undefined) {
    const names = listed(facts.holders.map(({ pod, node }) => `${pod} on ${node}`));
    return no('DeletionBlocked', `Deletion waits until its locks are free. Stop ${names}.`);
  }
  const selected = facts.nodes.filter(({ isSelected }) => isSelected);
  if (selected.some(hasJoined)) {
    return { status: 'True', reason: 'Joined', message: 'Locks can be taken in it.' };
  }
  if (facts.claimTroubles.length > 0) return no('ClaimUnusable', facts.claimTroubles.join(' '));
  if (selected.length === 0)
    return no('NoNodes', 'Its nodeSelector selects no node with a sidecar.');
  const troubled = selected.find(({ report }) => report?.trouble);
  const { reason = '', message } = troubled?.report?.trouble ?? {};
  const text = troubled ? `${troubled.name}: ${message}` : 'No node has reported on it yet.';
  return no(safeReason(reason, 'Joining'), text);
}

function degradation(troubled: readonly LockspaceMember[], facts: LockspaceFacts): Finding {
  const nodes = troubled.filter(({ state }) => state !== 'Leaving');
  const [first] = nodes;
  if (first === undefined) {
    return { status: 'False', reason: 'Whole', message: 'Every selected node has every volume.' };
  }
  const cause = facts.claimTroubles.join(' ') || first.message;
  const reason = first.state === 'Joined' ? 'VolumeUnusable' : 'NodeNotJoined';
  return { status: 'True', reason, message: `${listed(nodes.map(({ node }) => node))}: ${cause}` };
}
