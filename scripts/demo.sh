#!/bin/bash
# Starts three nodes, feeds them with the fog, kills one, and checks that the answers stay the same.
# It uses free ports and a temporary folder, and needs curl. Give it a folder that holds both programs,
# or it builds them.
set -euo pipefail

if (($#)); then
  programs=$1
else
  cd "$(dirname "$0")/.."
  cargo build --workspace
  programs=${CARGO_TARGET_DIR:-target}/debug
fi

stations=12
folder=$(mktemp -d)
pids=()
urls=()

clean_up() {
  for pid in "${pids[@]}"; do kill "$pid" 2>/dev/null || true; done
  wait
  rm -rf "$folder"
}
trap clean_up EXIT

say() { printf '\n== %s\n' "$*"; }
get() { curl --silent --show-error --fail --noproxy '*' --max-time 30 "$1"; }
status() { "$programs/killrweather" status --url "$1"; }

# Runs a command until it succeeds, for 30 s at most.
await() {
  for _ in {1..300}; do
    "$@" && return
    sleep 0.1
  done
  echo "error: gave up waiting for: $*" >&2
  cat "$folder"/*.log >&2
  exit 1
}

# Whether the node at $1 sees $2 members with an even share of the 100 shards.
is_shared() {
  status "$1" | awk -v members="$2" '
    $3 == "up" && $5 >= int(100 / members) { even++; shards += $5 }
    END { exit !(even == members && shards == 100) }'
}

answers() {
  for station in $(seq "$stations"); do
    for function in average highlow current; do
      get "$1/weather/$station?type=temperature&function=$function"
      echo
    done
  done
}

say "Three nodes, each in its own process"
for node in 0 1 2; do
  log=$folder/$node.log
  "$programs/killrweather" 0 --store "$folder/store" --log-level info --log-format text >"$log" 2>&1 &
  pids+=($!)
  await grep -qs 'WeatherServer online at' "$log"
  urls+=("$(sed -n 's|.*WeatherServer online at \(.*\)/$|\1|p' "$log")")
done
await is_shared "${urls[0]}" 3
status "${urls[0]}"

say "The fog sends a day of history from $stations stations, then three live rounds"
"$programs/killrweather-fog" "${urls[@]}" --stations "$stations" --backfill 1d --count 3 --interval 200ms

say "Station 1's temperature, asked of the first node"
answers "${urls[0]}" >"$folder/before"
head -n 3 "$folder/before"
if grep -q '"readings":0' "$folder/before"; then
  echo "error: a station has no readings" >&2
  exit 1
fi

say "kill -9 of that node, which is the coordinator"
seen=$(wc -l <"$folder/2.log")
kill -9 "${pids[0]}"
wait "${pids[0]}" 2>/dev/null || true
unset 'pids[0]'
answers "${urls[2]}" >"$folder/after"
await is_shared "${urls[2]}" 2
tail -n "+$((seen + 1))" "$folder/2.log"
status "${urls[2]}"

say "Station 1's temperature, asked of the third node straight after the kill"
head -n 3 "$folder/after"
if ! diff "$folder/before" "$folder/after"; then
  echo "error: the answers changed" >&2
  exit 1
fi
say "All $((stations * 3)) answers are the same"
