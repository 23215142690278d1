#!/bin/bash
# Runs three nodes behind twemproxy until interrupted. TENURE names the binary.
set -eu
here=$(dirname "$0")
PATH=$PATH:/usr/sbin
trap 'jobs -p | xargs -r kill 2>/dev/null || true; wait' EXIT
trap 'exit 0' INT TERM

node() {
    "${TENURE:-tenure}" serve --config "$here/tenure.toml" -p "$1" --admin "127.0.0.1:$2" &
}
node 11301 11381
node 11302 11382
node 11303 11383

nutcracker --conf-file "$here/nutcracker.yml" --stats-addr 127.0.0.1 --stats-port 11380 --output /dev/stderr &
wait $!
