#!/bin/sh
# Puts Debian's promtool into a folder. Installing its package would also start a server.
set -eu
target=${1:-/usr/local/bin}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Newer releases give it a package of its own.
package=prometheus
if apt-cache show promtool 2>/dev/null | grep -q '^Package: promtool'; then package=promtool; fi
(cd "$scratch" && apt-get -qq -o APT::Sandbox::User=root download "$package")
dpkg-deb --extract "$scratch"/*.deb "$scratch/files"
install -D "$scratch/files/usr/bin/promtool" "$target/promtool"
