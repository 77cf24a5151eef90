#!/bin/bash
# Runs the fault tests one at a time, and prints the table of docs/operating/guarantees.md.
# It needs root, and Debian's postgresql, pgbouncer, iproute2, nftables and faketime. Keep the machine otherwise idle.
set -euo pipefail
cd "$(dirname "$0")/.."

log=$(mktemp)
trap 'rm -f "$log"' EXIT

# The store's name, then the arguments that choose its tests.
rows() {
  if ! cargo test --workspace --test it -- --test-threads 1 --nocapture "${@:2}" >"$log" 2>&1; then
    cat "$log" >&2
    exit 1
  fi
  sed -n "s/.*fault: \(.*\): longest wait \(.*\)/| $1 | \1 | \2 |/p" "$log"
}

echo '| store | fault | longest wait |'
echo '|---|---|--:|'
rows SQLite faults::membership::
rows PostgreSQL --ignored faults::processes:: faults::network:: faults::database:: faults::slow:: faults::hosted::
