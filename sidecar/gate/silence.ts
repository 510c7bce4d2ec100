/** Signs, in /proc/version and /proc/self/mountinfo, of a kernel that is not the node's. */
const SANDBOXES = [
  { name: 'gVisor', sign: /gvisor|runsc|#1 SMP Sun Jan 10 15:06:54 PST 2016/i },
  { name: 'Kata Containers', sign: / - (virtiofs|9p) kataShared / },
];

const SANDBOX_REMEDY = 'Remove runtimeClassName from the pod, or name a runc or crun class.';

/** Why no sidecar answers. `code` is the last connection's error, `kernel` the text of those files. */
export function explainSilence(code: string, kernel: string): string {
  const sandbox = SANDBOXES.find(({ sign }) => sign.test(kernel));
  if (sandbox) {
    return `This pod seems to run in ${sandbox.name}, where it cannot reach the node's sidecar or be locked. ${SANDBOX_REMEDY}`;
  }
  const check = 'Check that the DaemonSet disklock-sidecar has a ready pod on this node';
  switch (code) {
    case 'ENOENT':
      return `No sidecar has opened this pod's socket. ${check}, and that the chart's kubeletDir is right.`;
    case 'EACCES':
    case 'EPERM':
      return "The gate may not connect to this pod's socket. Look for an SELinux or AppArmor denial in the node's audit log.";
    default:
      return `The sidecar does not answer on this pod's socket (${code}). ${check}. A sandboxed runtime, such as gVisor or Kata, also causes this.`;
  }
}
