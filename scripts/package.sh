#!/bin/sh
# Puts a release's files into a folder: the npm package, the chart, the CRDs and their checksums.
set -eu
usage='Usage: scripts/package.sh FOLDER IMAGE_REPOSITORY'
mkdir -p "${1:?$usage}"
out=$(cd "$1" && pwd)
repository=${2:?$usage}
case $repository in *[!a-z0-9._:/-]*) echo "An image's repository has no such name. $usage" >&2; exit 64 ;; esac
cd "$(dirname "$0")/.."
version=$(node -p 'require("./package.json").version')
scripts/check-version.sh "$version"

# Helm and npm would both call their file disklock-VERSION.tgz.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -R charts/disklock "$scratch"
cp LICENSE "$scratch/disklock"
sed "s|^  repository: .*|  repository: $repository|" charts/disklock/values.yaml >"$scratch/disklock/values.yaml"
helm package "$scratch/disklock" --destination "$scratch" >/dev/null
mv "$scratch/disklock-$version.tgz" "$out/disklock-chart-$version.tgz"

npm pack --loglevel=error --pack-destination "$out" >/dev/null
for crd in crds/*.yaml; do echo ---; cat "$crd"; done >"$out/crds.yaml"
cd "$out"
sha256sum crds.yaml "disklock-$version.tgz" "disklock-chart-$version.tgz" | tee SHA256SUMS
