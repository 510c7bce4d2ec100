import type { ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import type { BreakRequest, PodReport } from '../crds/lock-node.ts';
import { attemptOn } from '../crds/reservation.ts';
import type { KeeperClient } from '../locks/client/keeper-client.ts';
import type { OwnerSpec, OwnerStatus } from '../locks/keeper/protocol.ts';
import { LockError } from '../locks/lock-error.ts';
import { messageOf } from '../locks/system-error.ts';
import type { Boot, Notice } from '../locks/terms.ts';
import { gateVerdict, nextStep, type Observed, wantsSocket } from './decide.ts';
import { GateCall } from './gate-call.ts';
import { ownerOf, resourcesOf, storagesOfGate } from './keeper-request.ts';
import type { NodeCgroups } from './node/cgroups.ts';
import { type PodMarks, runningContainers } from './node/containers.ts';
import type { KubeletDirectory } from './node/kubelet-directory.ts';
import { placementOf } from './placement.ts';
import type { Plan } from './plan.ts';
import {
  containerNamesById,
  gateOf,
  guardedContainers,
  isGateRunning,
  type Life,
  locksBeforeMount,
  type Pod,
  type PodName,
} from './pod.ts';
import { PodSocket } from './pod-socket.ts';
import { reportPod } from './report.ts';
import type { Settings } from './settings.ts';
import {
  describeGrant,
  describeWait,
  gateUnheard,
  MOUNTED_WITHOUT_GRANT,
  ranWithoutGrant,
} from './wording.ts';

const RETRY_MS = 1_000;
const GATE_UNHEARD_MS = 15_000;

/** What all pods of the node share. */
export type NodeContext = Readonly<{
  settings: Settings;
  boot: Boot;
  keeper: KeeperClient;
  cgroups: NodeCgroups;
  kubelet: KubeletDirectory;
  log: Logger;
  /** What keeps every pod of this node from getting a lock. */
  trouble(): Notice | undefined;
  /** Asks for another look at a pod. */
  wake(uid: string): void;
}>;

/** What the API server says about a pod. */
export type Wanted = Readonly<{
  life: Life;
  pod: Pod | undefined;
  plan: Plan | undefined;
  breaks: readonly BreakRequest[];
}>;

/**
 * Carries out the decisions about one pod. `reconcile` never waits, so a keeper that hangs cannot
 * keep a socket open. All that must outlast the sidecar is in the keeper, the kubelet or the API.
 */
export class LockedPod {
  readonly name: PodName;
  /** The pod's entry in the node's report, as of the last `reconcile`. */
  report: PodReport | undefined;
  /** `settled`: it holds its locks and runs. `over`: nothing is left of it on this node. */
  progress: 'changing' | 'settled' | 'over' = 'changing';
  readonly #node: NodeContext;
  readonly #log: Logger;
  /** Kept after the object has gone, as its containers may still be running. */
  #pod: Pod | undefined;
  #socket: PodSocket | undefined;
  #gate: GateCall | undefined;
  #gateUnheardSinceMs: number | undefined;
  #fenced: OwnerStatus | undefined;
  #wasGranted = false;
  /** The request that the keeper was last given. */
  #asked: string | undefined;
  /** Releases and breaks that this keeper has taken for this owner. */
  readonly #told = new Set<string>();
  #isCalling = false;
  #failure: Readonly<{ why: Notice; atMs: number }> | undefined;

  constructor(name: PodName, node: NodeContext) {
    this.name = name;
    this.#node = node;
    this.#log = node.log.child({ pod: `${name.namespace}/${name.name}`, uid: name.uid });
  }

  reconcile(wanted: Wanted): void {
    const status = this.#status();
    this.#pod = wanted.pod ?? this.#pod;
    this.#remember(status);
    if (this.#gate?.isAlive === false) this.#dropGate();
    const { observed, intruder } = this.#observe(wanted, status);

    this.#callKeeper(wanted, observed, intruder);
    const trouble = this.#trouble(wanted, observed);
    try {
      if (wantsSocket(observed)) this.#socket ??= this.#listen();
      // The tokens are there before the gate hears that it may pass.
      for (const { name, token = 0 } of status?.phase === 'held' ? status.locks : []) {
        this.#socket?.writeToken(name, token);
      }
      this.#answerGate(observed, trouble);
      if (this.#failure?.why.reason === 'RunVolumeUnusable') this.#failure = undefined;
    } catch (error) {
      this.#failRunVolume(error);
    }
    if (!wantsSocket(observed)) this.close();

    const known = { status: this.#fenced ?? status, trouble, attempt: this.#attempt() };
    this.report = reportPod(this.name, { ...wanted, ...known });
    this.progress = this.#progressOf(observed);
  }

  /** Leaves the pod's locks as they are. */
  close(): void {
    this.#dropGate();
    this.#socket?.close();
    this.#socket = undefined;
  }

  #remember(status: OwnerStatus | undefined): void {
    if (status?.phase === 'fenced') this.#fenced = status;
    this.#wasGranted ||= status?.phase === 'held';
    if (status === undefined || !this.#node.keeper.isConnected) this.#told.clear();
  }

  #status(): OwnerStatus | undefined {
    return this.#node.keeper.statuses.get(this.name.uid);
  }

  #marks(): PodMarks {
    return { uid: this.name.uid, namesById: containerNamesById(this.#pod) };
  }

  #observe(
    wanted: Wanted,
    status: OwnerStatus | undefined,
  ): { observed: Observed; intruder: string } {
    const { kubelet, cgroups, keeper } = this.#node;
    const { life, plan } = wanted;
    const phase = status === undefined || status.phase === 'released' ? 'none' : status.phase;
    const volume = kubelet.runVolumeState(this.name.uid);
    // Nothing about a holder that lives on depends on its processes.
    const isSettled = phase === 'held' && life === 'live' && volume === 'mounted';
    const cgroup = isSettled ? undefined : cgroups.findPod(this.name.uid);
    const running = cgroup === undefined ? [] : runningContainers(this.#marks(), cgroup);
    // A pod that was never given a gate ran before we came. It is reported, not killed.
    const guarded = this.#pod && gateOf(this.#pod) ? guardedContainers(this.#pod) : [];
    const intruder = guarded.find((name) => running.includes(name));
    const request = this.#requestOf(plan);
    const observed: Observed = {
      life,
      volume,
      processes: intruder ? 'guarded' : isSettled || running.length > 0 ? 'other' : 'none',
      phase,
      isKeeperConnected: keeper.isConnected,
      wasFenced: this.#fenced !== undefined,
      request: request === undefined ? 'none' : request === this.#asked ? 'asked' : 'ready',
      ...this.#observeEarly(wanted),
    };
    return { observed, intruder: intruder ?? '' };
  }

  #observeEarly(wanted: Wanted): Pick<Observed, 'placement' | 'hasNewMounts'> {
    const attempt = this.#attempt();
    if (attempt === undefined) return {};
    return {
      placement: placementOf(wanted, this.#node.settings.nodeName, attempt),
      hasNewMounts: this.#gate !== undefined && !this.#told.has(`mounts ${this.#gate.pid}`),
    };
  }

  #requestOf(plan: Plan | undefined): string | undefined {
    const asker = this.#attempt() ?? this.#gate?.pid;
    if (asker === undefined || plan?.kind !== 'ready') return undefined;
    return JSON.stringify([asker, plan.locks]);
  }

  #progressOf({ life, phase, volume, processes }: Observed): LockedPod['progress'] {
    if (this.#isCalling || this.#gate) return 'changing';
    if (phase === 'none' && life === 'deleted' && this.#node.keeper.isConnected) {
      return this.#node.cgroups.findPod(this.name.uid) === undefined ? 'over' : 'changing';
    }
    const isFinished = phase === 'none' && life === 'finished' && processes === 'none';
    const isUngated = this.#pod !== undefined && gateOf(this.#pod) === undefined;
    const isRunning = phase === 'held' && life === 'live' && volume === 'mounted';
    return isFinished || isUngated || isRunning ? 'settled' : 'changing';
  }

  /** One call at a time, so that each step is decided on the outcome of the one before. */
  #callKeeper({ plan, breaks }: Wanted, observed: Observed, intruder: string): void {
    const { keeper } = this.#node;
    const { uid } = this.name;
    if (this.#isCalling || !keeper.isConnected) return;
    const step = nextStep(observed);
    if (this.#isRestingAfterFailure()) return;
    if (step === 'acquire') return this.#call(step, () => this.#acquire(plan));
    if (step === 'withdraw') return this.#call(step, () => keeper.withdraw(uid));
    if (step === 'fence') {
      const why = intruder ? ranWithoutGrant(intruder) : MOUNTED_WITHOUT_GRANT;
      return this.#call(step, () => keeper.fence(this.#owner(plan), why));
    }
    if (step === 'noteMounts' && this.#gate) {
      const { pid } = this.#gate;
      return this.#callOnce(`mounts ${pid}`, async () =>
        keeper.noteMounted(uid, storagesOfGate(pid)),
      );
    }
    if (step === 'release' && !this.#told.has(`release ${observed.wasFenced}`)) {
      return this.#callOnce(`release ${observed.wasFenced}`, () => keeper.release(uid));
    }
    if (!['waiting', 'held', 'failing', 'paused'].includes(observed.phase)) return;
    for (const { name, token } of breaks) {
      const what = `break ${name} ${token}`;
      if (this.#told.has(what) || !this.#status()?.locks.some((it) => it.name === name)) continue;
      return this.#callOnce(what, () => keeper.break(uid, name, token));
    }
  }

  #isRestingAfterFailure(): boolean {
    const failure = this.#failure;
    if (failure === undefined || failure.why.reason === 'RunVolumeUnusable') return false;
    return performance.now() - failure.atMs < RETRY_MS;
  }

  #callOnce(what: string, call: () => Promise<void>): void {
    this.#call(what, () => call().then(() => void this.#told.add(what)));
  }

  #call(step: string, call: () => Promise<void>): void {
    this.#isCalling = true;
    this.#log.debug({ step }, 'calling the keeper');
    void Promise.try(call)
      .then(() => (this.#failure = undefined))
      .catch((error: unknown) => {
        this.#asked = undefined;
        if (error instanceof LockError)
          return this.#fail({ reason: error.reason, message: error.message });
        const message = `The node's keeper refused to ${step}: ${messageOf(error)} See the sidecar's log.`;
        this.#fail({ reason: 'KeeperRefused', message });
      })
      .finally(() => {
        this.#isCalling = false;
        // Statuses that the call caused may still be on their way.
        setImmediate(() => this.#node.wake(this.name.uid));
      });
  }

  async #acquire(plan: Plan | undefined): Promise<void> {
    if (plan?.kind !== 'ready') return;
    const resources = resourcesOf(plan.locks, this.#gate?.pid, this.#node.settings);
    this.#asked = this.#requestOf(plan);
    await this.#node.keeper.acquire(this.#owner(plan), resources);
  }

  #owner(plan: Plan | undefined): OwnerSpec {
    const attempt = this.#attempt();
    const locks = plan?.kind === 'ready' ? plan.locks : [];
    return ownerOf(this.#node, this.name, attempt === undefined ? undefined : { attempt, locks });
  }

  /** Undefined unless the pod takes its locks before the mount. The keeper's word comes first. */
  #attempt(): string | undefined {
    const labelled = attemptOn(this.#node.settings.nodeName, this.#pod?.metadata.labels) ?? '';
    const status = this.#status();
    if (status) return status.labels.attempt;
    return locksBeforeMount(this.#pod) ? labelled : undefined;
  }

  #listen(): PodSocket {
    const { kubelet, keeper } = this.#node;
    const socket: PodSocket = new PodSocket(kubelet.openRunVolume(this.name.uid), {
      status: () => (keeper.isConnected ? this.#status() : undefined),
      onGate: (response) => this.#meet(response),
      onError: (error) => {
        this.#failRunVolume(error);
        if (this.#socket === socket) this.close();
      },
    });
    return socket;
  }

  #meet(response: ServerResponse): void {
    try {
      const gate = new GateCall(response);
      const objection = gate.objection(this.#marks(), this.#node.cgroups);
      if (objection !== undefined)
        return gate.finish({ state: 'pending', message: objection }, 403);
      if (this.#gate?.isAlive) {
        return gate.finish({ state: 'pending', message: 'Another gate of this pod waits.' }, 409);
      }
      this.#dropGate();
      this.#gate = gate;
      response.once('close', () => this.#node.wake(this.name.uid));
      this.#node.wake(this.name.uid);
    } catch (error) {
      this.#log.debug({ err: error }, 'cannot identify a caller');
      response.destroy();
    }
  }

  #answerGate(observed: Observed, trouble: Notice | undefined): void {
    const gate = this.#gate;
    const status = this.#status();
    if (gate === undefined) return;
    const verdict = gateVerdict(observed);
    if (verdict === 'wait') {
      const isTried = status?.phase === 'waiting' && observed.request === 'asked';
      const message = trouble?.message ?? (status ? describeWait(status) : '');
      const isStalled = trouble !== undefined && observed.isKeeperConnected;
      return gate.tell({ state: isTried || isStalled ? 'waiting' : 'pending', message });
    }
    this.#gate = undefined;
    if (verdict === 'admit') {
      return gate.finish({ state: 'held', message: describeGrant(status?.locks ?? []) });
    }
    const cause = (this.#fenced ?? status)?.message ?? '';
    const message =
      verdict === 'fenced'
        ? `The pod was fenced and can never run again; it must be deleted. ${cause}`
        : 'The pod has ended or is being deleted, so it gets no lock.';
    gate.finish({ state: 'refused', message });
  }

  #dropGate(): void {
    this.#gate?.hangUp();
    this.#gate = undefined;
  }

  /** What, apart from the locks themselves, keeps the pod waiting. */
  #trouble(
    { pod, plan }: Wanted,
    { placement, phase, isKeeperConnected }: Observed,
  ): Notice | undefined {
    // Said before the mount begins, so that the operator holds back whoever would take over.
    const isUngranted = isKeeperConnected && phase === 'none' && !this.#wasGranted;
    if (placement === 'bound' && isUngranted) return MOUNTED_WITHOUT_GRANT;
    const nowMs = performance.now();
    const isUnheard = pod !== undefined && isGateRunning(pod) && this.#gate === undefined;
    this.#gateUnheardSinceMs = isUnheard ? (this.#gateUnheardSinceMs ?? nowMs) : undefined;
    const isOverdue = nowMs - (this.#gateUnheardSinceMs ?? nowMs) > GATE_UNHEARD_MS;
    if (plan?.kind === 'stalled') return plan.why;
    const unheard = pod && isOverdue ? gateUnheard(pod) : undefined;
    return this.#node.trouble() ?? this.#failure?.why ?? unheard;
  }

  #failRunVolume(error: unknown): void {
    const message = `Cannot put the socket and tokens in the pod's /run/disklock: ${messageOf(error)}. Delete the pod, so that it is created again.`;
    this.#fail({ reason: 'RunVolumeUnusable', message });
    this.#gate?.tell({ state: 'waiting', message });
  }

  #fail(why: Notice): void {
    if (why.reason !== this.#failure?.why.reason) this.#log.warn(why, 'pod cannot go on');
    this.#failure = { why, atMs: performance.now() };
  }
}
