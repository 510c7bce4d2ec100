// Builds Kubernetes, etcd, containerd, Helm and kind from source, once, into the cache.
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { exec, type ExecOptions, progress } from './exec.ts';
import { goEnvironment } from './go.ts';
import { CACHE } from './paths.ts';

const MODULE = join(import.meta.dirname, 'tools');
const GO_MOD = readFileSync(join(MODULE, 'go.mod'), 'utf8');
const KIND = 'sigs.k8s.io/kind@v0.33.0';

const PACKAGES = {
  kubectl: 'k8s.io/kubernetes/cmd/kubectl',
  helm: 'helm.sh/helm/v4/cmd/helm',
  etcd: 'go.etcd.io/etcd/server/v3',
  'kube-apiserver': 'k8s.io/kubernetes/cmd/kube-apiserver',
  'kube-controller-manager': 'k8s.io/kubernetes/cmd/kube-controller-manager',
  'kube-scheduler': 'k8s.io/kubernetes/cmd/kube-scheduler',
  'kube-proxy': 'k8s.io/kubernetes/cmd/kube-proxy',
  kubelet: 'k8s.io/kubernetes/cmd/kubelet',
  containerd: 'github.com/containerd/containerd/v2/cmd/containerd',
  'containerd-shim-runc-v2': 'github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2',
  ctr: 'github.com/containerd/containerd/v2/cmd/ctr',
};

export type Tool = keyof typeof PACKAGES;
export const ALL_TOOLS = Object.keys(PACKAGES) as Tool[];

/** A change of versions gives a new folder. */
export const TOOLS_FOLDER = join(
  CACHE,
  `tools-${createHash('sha256').update(GO_MOD).update(KIND).digest('hex').slice(0, 12)}`,
);

export const TOOLS_ENV = { PATH: `${TOOLS_FOLDER}:${process.env.PATH ?? ''}` };

export async function buildTools(tools: readonly Tool[]): Promise<void> {
  const missing = tools.filter((tool) => !existsSync(join(TOOLS_FOLDER, tool)));
  if (missing.length === 0) return;
  progress(`Building ${missing.join(', ')} into ${TOOLS_FOLDER}.`);
  progress('This happens once. The whole set takes about 15 minutes on two cores.');
  await withGo(async (output, options) => {
    const settings = [
      '-tags=no_btrfs,no_devmapper,no_zfs',
      '-gcflags=all=-dwarf=false',
      `-ldflags=-s -w ${versionStamp()}`,
    ];
    const packages = missing.map((tool) => PACKAGES[tool]);
    // A second build at the same time waits, and then finds everything in Go's cache.
    await exec(['flock', CACHE, 'go', 'build', '-v', ...settings, `-o=${output}/`, ...packages], {
      ...options,
      cwd: MODULE,
    });
    for (const tool of missing) {
      const built = basename(PACKAGES[tool].replace(/\/v\d+$/, ''));
      await rename(join(output, built), join(TOOLS_FOLDER, tool));
    }
  });
}

export async function buildKind(): Promise<void> {
  if (existsSync(join(TOOLS_FOLDER, 'kind'))) return;
  progress(`Building kind into ${TOOLS_FOLDER}.`);
  await withGo(async (output, options) => {
    await exec(['go', 'install', '-v', KIND], {
      ...options,
      env: { ...options.env, GOBIN: output },
    });
    await rename(join(output, 'kind'), join(TOOLS_FOLDER, 'kind'));
  });
}

/** Unstamped, the programs call themselves v0.0.0, and Helm refuses the cluster. */
function versionStamp(): string {
  const [, version, major, minor] = /k8s\.io\/kubernetes (v(\d+)\.(\d+)\S*)/.exec(GO_MOD) ?? [];
  return [
    `-X k8s.io/client-go/pkg/version.gitVersion=${version}`,
    `-X k8s.io/component-base/version.gitVersion=${version}`,
    `-X k8s.io/component-base/version.gitMajor=${major}`,
    `-X k8s.io/component-base/version.gitMinor=${minor}`,
  ].join(' ');
}

/** Builds into a scratch folder, so that an interrupted build leaves no half-written program. */
async function withGo(
  build: (output: string, options: ExecOptions) => Promise<void>,
): Promise<void> {
  const goEnv = await goEnvironment(GO_MOD);
  await mkdir(TOOLS_FOLDER, { recursive: true });
  const output = await mkdtemp(join(CACHE, 'building-'));
  const startedMs = performance.now();
  let downloaded = 0;
  let compiled = 0;
  const onStderr = (text: string): void => {
    for (const line of text.split('\n').filter(Boolean)) {
      if (line.startsWith('go: downloading')) downloaded += 1;
      else compiled += 1;
    }
  };
  const ticker = setInterval(() => {
    const seconds = Math.round((performance.now() - startedMs) / 1000);
    progress(`  ${seconds} s: ${downloaded} modules downloaded, ${compiled} packages compiled`);
  }, 20_000);
  try {
    const env = { ...goEnv, CGO_ENABLED: '0', GOGC: '400' };
    await build(output, { env, onStderr, timeoutMs: 3_600_000 });
  } finally {
    clearInterval(ticker);
    await rm(output, { recursive: true, force: true });
  }
}
