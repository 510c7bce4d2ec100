#!/bin/sh
# Fails unless the package and the chart both have this version.
set -eu
cd "$(dirname "$0")/.."
version=${1:?Give the version, such as 1.2.3.}
has() { grep -qxF "$2" "$1" || { echo "$1 lacks the line: $2" >&2; exit 1; }; }
has package.json "  \"version\": \"$version\","
has charts/disklock/Chart.yaml "version: $version"
has charts/disklock/Chart.yaml "appVersion: $version"
