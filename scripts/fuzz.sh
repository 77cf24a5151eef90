#!/usr/bin/env bash
# Fuzzes each parser and the chunk decoder: scripts/fuzz.sh [SECONDS] [TARGET]...   Needs `cargo install cargo-fuzz`.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=${1:-180}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || targets=(line_protocol influxql console table chunk)
for target in "${targets[@]}"; do
  mkdir -p "fuzz/corpus/$target"
  # The project has no unsafe code, and without a sanitizer the stable toolchain will do.
  cargo fuzz run --sanitizer none --codegen-units 16 "$target" "fuzz/corpus/$target" "fuzz/seeds/$target" \
    -- -max_total_time="$seconds" -timeout=20
done
