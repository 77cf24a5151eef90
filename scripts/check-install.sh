#!/usr/bin/env bash
# Installs both programs from this repository's git URL and from `cargo package`'s output, and has each pair
# do the main job in an unrelated folder. It checks what is committed. Arguments go to `cargo install`:
# --debug makes it much quicker.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT
# The builds share their dependencies.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}

do_main_job() {
  local bin=$1/bin url=
  mkdir "$1/elsewhere"
  cd "$1/elsewhere"
  "$bin/killrweather" --version
  "$bin/killrweather" 0 0 0 --store killrweather-data >log &
  server=$!
  for _ in $(seq 300); do
    url=$(grep -om1 'http://[0-9.:]*' log) && break
    sleep 0.1
  done
  timeout 120 "$bin/killrweather-fog" "$url" --count 2 --interval 100ms
  curl -fsS "$url/weather/7?type=temperature&function=average" | grep '"readings":2,'
  curl -fsS "$url/" >page
  grep -oE '(src|href)="[^"#:]+"' page | cut -d'"' -f2 | while read -r asset; do
    curl -fsS -o /dev/null "$url/${asset#/}"
    echo "served $asset"
  done | grep '\.js$'
  kill "$server"
  wait "$server"
  server=
}

cargo install --quiet --locked --root "$work/from-git" --git "file://$repository" "$@" killrweather killrweather-fog
do_main_job "$work/from-git"

git clone --quiet "$repository" "$work/clone"
cd "$work/clone"
cargo package --quiet --workspace --no-verify --target-dir "$work/packaged"
for crate in "$work"/packaged/package/*.crate; do
  tar -xzf "$crate" -C "$work"
  cargo install --quiet --locked --root "$work/from-package" --path "$work/$(basename "$crate" .crate)" "$@"
done
do_main_job "$work/from-package"
echo "Both installs work."
