const TESTS = '(\\.test|/conformance)\\.ts$';
const LAYERS = ['crds', 'kube', 'locks', 'operator', 'sidecar', 'cli', 'test', 'scripts'];

/** Source in `layer` may import only itself and the layers named. */
const importsOnly = (layer, ...allowed) => ({
  name: `${layer}-imports-point-down`,
  severity: 'error',
  from: { path: `^${layer}/`, pathNot: TESTS },
  to: { path: `^(${LAYERS.filter((it) => it !== layer && !allowed.includes(it)).join('|')})/` },
});

module.exports = {
  forbidden: [
    importsOnly('crds'),
    importsOnly('locks'),
    importsOnly('kube', 'crds'),
    importsOnly('operator', 'kube', 'crds'),
    importsOnly('sidecar', 'kube', 'crds', 'locks'),
    importsOnly('cli', 'kube', 'crds', 'locks'),
    {
      name: 'kubernetes-client-only-in-kube',
      severity: 'error',
      from: { pathNot: '^(kube|test)/' },
      to: { path: 'node_modules/@kubernetes/' },
    },
    {
      name: 'drivers-never-import-each-other',
      severity: 'error',
      from: { path: '^locks/drivers/([^/]+)/' },
      to: { path: '^locks/drivers/[^/]+/', pathNot: '^locks/drivers/$1/' },
    },
    {
      name: 'foreign-calls-only-in-linux',
      severity: 'error',
      from: { pathNot: ['^locks/linux/', TESTS, '^test/'] },
      to: { path: 'node_modules/(koffi|fs-ext)/' },
    },
    {
      name: 'lock-logic-is-handed-its-io',
      comment: 'Clock, disk and processes are passed in, so that a simulator can replace them.',
      severity: 'error',
      from: {
        path: '^locks/(drivers|keeper|watchdog)/',
        pathNot: [TESTS, '/main\\.ts$', '/process/'],
      },
      to: { path: '^locks/linux/|^(node:)?(fs|net|os|child_process|timers|crypto)(/|$)' },
    },
    { name: 'no-cycles', severity: 'error', from: {}, to: { circular: true } },
    { name: 'no-missing-modules', severity: 'error', from: {}, to: { couldNotResolve: true } },
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    exclude: { path: '^dist/' },
    tsPreCompilationDeps: true,
    enhancedResolveOptions: {
      exportsFields: ['exports'],
      conditionNames: ['import', 'require', 'node', 'default'],
    },
  },
};
