import type { ServerResponse } from 'node:http';
import { GATE_CONTAINER } from '../crds/names.ts';
import { peerPid } from '../locks/linux/processes.ts';
import { jsonLine } from '../locks/printable.ts';
import type { GateAnswer } from './gate/protocol.ts';
import type { NodeCgroups } from './node/cgroups.ts';
import { containerOfProcess, type PodMarks, startTimeOf } from './node/containers.ts';

/** One gate's open request. The keeper reaches the pod's volumes through its pid. */
export class GateCall {
  readonly pid: number;
  readonly #startTime: string | undefined;
  readonly #response: ServerResponse;
  #lastLine = '';

  constructor(response: ServerResponse) {
    this.#response = response;
    this.pid = response.socket ? peerPid(response.socket) : 0;
    // Read before anything else about the pid: while it stays the same, so does the process.
    this.#startTime = startTimeOf(this.pid);
  }

  /** A connection can be handed on and outlive its process, whose pid may then be used again. */
  get isAlive(): boolean {
    if (this.#response.destroyed || this.#response.writableEnded) return false;
    return this.#startTime !== undefined && startTimeOf(this.pid) === this.#startTime;
  }

  /** Why the caller is not this pod's gate. Any other container has other things mounted. */
  objection(pod: PodMarks, cgroups: NodeCgroups): string | undefined {
    const own = this.isAlive ? cgroups.findProcess(this.pid) : undefined;
    const pods = cgroups.findPod(pod.uid);
    if (own === undefined || pods === undefined || !`${own}/`.startsWith(`${pods}/`)) {
      return "The caller is not in this pod's cgroup, so it could not be fenced. Check that the kubelet and the container runtime use the same cgroup driver, and that the runtime is not a sandbox.";
    }
    if (containerOfProcess(pod, this.pid, own) === GATE_CONTAINER && this.isAlive) return undefined;
    return `Only the container ${GATE_CONTAINER} may wait here. Others can GET /v1/locks.`;
  }

  tell(answer: GateAnswer): void {
    const line = jsonLine(answer);
    if (line === this.#lastLine) return;
    this.#lastLine = line;
    // A gate that does not read must not fill our memory.
    if (this.#response.writableNeedDrain) this.#response.destroy();
    else this.#response.write(line);
  }

  finish(answer: GateAnswer, code: number = 200): void {
    if (!this.#response.headersSent) this.#response.statusCode = code;
    this.#response.end(jsonLine(answer));
  }

  hangUp(): void {
    this.#response.destroy();
  }
}
