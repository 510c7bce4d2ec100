#!/bin/sh
# Runs a command with the project's dependencies and its Node 24, installing them if needed.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
installed=$root/node_modules/.package-lock.json

if [ ! -e "$installed" ] || [ "$root/package-lock.json" -nt "$installed" ]; then
  echo "Installing dependencies (about a minute, once)..." >&2
  # Every native part ships prebuilt, so no install script is needed.
  (cd "$root" && npm ci --ignore-scripts --include=dev --include=optional --loglevel=error) >&2
fi

case $PATH in
  "$root/node_modules/.bin":*) ;;
  *) PATH=$root/node_modules/.bin:$PATH ;;
esac

# npm skips an optional package that fails to download, which would leave an older Node in charge.
version=$(node --version)
major=${version%%.*}
if [ "${major#v}" -lt 24 ]; then
  echo "disklock needs Node 24, and found $version. Run 'npm ci' again, or install Node 24." >&2
  exit 1
fi
# Stripping types at every start would double the time that a command takes.
export NODE_COMPILE_CACHE="${NODE_COMPILE_CACHE:-$root/node_modules/.cache/compile}"
exec "$@"
