#!/usr/bin/env bash
# Builds the image and runs it alone. Then it runs compose.yaml under the fog's load, and stops, kills, pauses,
# disconnects and scales nodes. It fails unless the shards end up balanced each time, and every reading that the fog
# had acknowledged is there. It needs Docker, Compose and curl, and removes the containers and volumes that it makes.
#
#   check-containers.sh [--stand-ins] [DIR]
#
#   --stand-ins    Make the base images from Debian's packages. That is also done for a base that cannot be pulled.
#   DIR            Take both programs from this folder, in place of building them from source.
set -euo pipefail

stand_ins=
programs=
for argument; do
  case $argument in
    --stand-ins) stand_ins=yes ;;
    -*) echo "usage: $0 [--stand-ins] [DIR]" >&2 && exit 2 ;;
    *) programs=$(cd "$argument" && pwd) ;;
  esac
done
cd "$(dirname "$0")/.."

# How long any one condition may take, in seconds.
timeout=120
shards=100
# The readings that the fog of compose.yaml takes in a round: 200 stations with 13 each.
round=2600
project=killrweather-check-$$
image=killrweather:check
work=$(mktemp -d)
touch "$work/env"
unset KILLRWEATHER_TOKEN
export DASHBOARD_PORT=${DASHBOARD_PORT:-0}
if docker compose version >/dev/null 2>&1; then compose=(docker compose); else compose=(docker-compose); fi

say() { printf '\n== %s (at %d s)\n' "$*" "$SECONDS"; }
fail() { echo "error: $*" >&2 && exit 1; }
quietly() { "$@" >"$work/output" 2>&1 || { tail -n 40 "$work/output" >&2 && fail "this failed: $*"; }; }
compose() { "${compose[@]}" --file compose.yaml --env-file "$work/env" --project-name "$project" "$@"; }
inspect() { docker inspect --format "{{$1}}" "$2"; }
new_token() { od -An -N16 -tx1 /dev/urandom | tr -d ' '; }

clean_up() {
  local status=$?
  [ "$status" = 0 ] || compose logs --no-color --tail 25 >&2 || true
  docker rm --force --volumes "$project" >/dev/null 2>&1 || true
  docker volume rm "$project" >/dev/null 2>&1 || true
  compose unpause >/dev/null 2>&1 || true
  compose down --volumes --rmi local >/dev/null 2>&1 || true
  rm -rf "$work"
}
trap clean_up EXIT

await() {
  local deadline=$((SECONDS + timeout))
  until "$@"; do
    ((SECONDS < deadline)) || fail "gave up waiting for: $*"
    sleep 0.5
  done
}

# Prints the public image $2, or else the stand-in of kind $1.
base() {
  if [ -z "$stand_ins" ] && docker pull --quiet "$2" >/dev/null 2>&1; then
    echo "$2"
  else
    scripts/containers/stand-in.sh "$1"
  fi
}

# Asks container $1 for path $2 through its published port. Further arguments go to curl.
ask() {
  curl --silent --show-error --fail --noproxy '*' --max-time 30 "http://$(docker port "$1" 17345)$2" "${@:3}"
}

is_healthy() { [ "$(inspect .State.Health.Status "$1")" = healthy ]; }

# Prints the running containers of a service.
containers() {
  docker ps --quiet --filter "label=com.docker.compose.project=$project" --filter "label=com.docker.compose.service=$1"
}

# Whether container $1 sees exactly $2 members, all up and with an even share of the shards.
is_balanced() {
  docker exec "$1" killrweather status 2>/dev/null | awk -v members="$2" -v shards="$shards" '
    $2 ~ /^http/ { seen++; owned += $5; if ($3 == "up" && ($5 - shards / members) ^ 2 < 1) even++ }
    END { exit !(seen == members && even == members && owned == shards) }'
}

# Prints the last count of acknowledged readings in the fog's output.
last_sent() { sed -n 's/.*sent \([0-9]*\), retried.*/\1/p' | tail -n 1; }
acknowledged() { docker logs --tail 200 "$fog" 2>&1 | last_sent; }
has_sent() { (($(acknowledged) + 0 >= $1)); }

# Waits until container $1 sees $2 balanced members, and another round's worth of readings is acknowledged.
settle() {
  await is_balanced "$1" "$2"
  await has_sent "$(($(acknowledged) + round))"
  echo "$2 nodes share the shards evenly; $(acknowledged) readings are acknowledged"
}

start_cluster() {
  quietly compose up --detach
  gateway=$(containers gateway)
  fog=$(containers fog)
  mapfile -t nodes < <(containers node)
  settle "$gateway" 3
}

save_readings() { docker exec "$gateway" killrweather export | tail -n +2 | LC_ALL=C sort -u >"$1"; }

say "The image"
RUNTIME_IMAGE=$(base debian "$(sed -n 's/^ARG RUNTIME_IMAGE=//p' Dockerfile)")
POSTGRES_IMAGE=$(base postgres "$(sed -n 's/.*{POSTGRES_IMAGE:-\(.*\)}/\1/p' compose.yaml)")
if [ -n "$programs" ]; then
  RUST_IMAGE=$(scripts/containers/stand-in.sh prebuilt "$programs")
else
  RUST_IMAGE=$(base rust "$(sed -n 's/^ARG RUST_IMAGE=//p' Dockerfile)")
fi
export RUNTIME_IMAGE POSTGRES_IMAGE RUST_IMAGE
echo "Bases: $RUST_IMAGE, $RUNTIME_IMAGE and $POSTGRES_IMAGE"
quietly docker build --force-rm --build-arg RUST_IMAGE --build-arg RUNTIME_IMAGE --tag "$image" .
size=$(inspect .Size "$image")
echo "It takes $((size / 1000000)) MB, of which its base is $(($(inspect .Size "$RUNTIME_IMAGE") / 1000000)) MB"

say "A single node needs a token, is not root, and keeps its data in a volume"
if refusal=$(timeout "$timeout" docker run --rm --name "$project" "$image" 2>&1); then refusal=; fi
[[ $refusal == *--token* ]] || fail "a node with no token did not ask for one: $refusal"
token=$(new_token)
for life in first second; do
  quietly docker run --detach --name "$project" --env "KILLRWEATHER_TOKEN=$token" --volume "$project:/data" \
    --publish 127.0.0.1::17345 "$image"
  await is_healthy "$project"
  [ "$(docker exec "$project" id -u)" != 0 ] || fail "the node runs as root"
  if [ $life = first ]; then
    quietly ask "$project" /weather/62 --oauth2-bearer "$token" \
      --data '{"eventTime": 1579106781, "dataType": "temperature", "value": 10.3}'
  fi
  ask "$project" /v1/stations/62/current --oauth2-bearer "$token" | grep -F 10.3 || fail "the reading is not there"
  quietly docker stop "$project"
  [ "$(inspect .State.ExitCode "$project")" = 0 ] || fail "the node did not leave gracefully"
  quietly docker rm "$project"
done

say "docker compose up"
start_cluster
ask "$gateway" / | grep -i '<title>' || fail "the dashboard is not served"
for container in "$gateway" "${nodes[@]}" "$fog" "$(containers postgres)"; do
  if docker port "$container" | grep -v -- '-> 127.0.0.1:'; then fail "a port is published beyond loopback"; fi
done

say "docker stop of a node"
quietly docker stop "${nodes[0]}"
[ "$(inspect .State.ExitCode "${nodes[0]}")" = 0 ] || fail "the node did not leave gracefully"
settle "$gateway" 2
docker logs "$gateway" 2>&1 | grep 'is Removed: it left' || fail "the node did not hand its shards over"
quietly docker start "${nodes[0]}"
settle "$gateway" 3

say "docker kill of the gateway, which is the only node that the fog was told of"
quietly docker kill "$gateway"
settle "${nodes[0]}" 2
quietly docker start "$gateway"
settle "${nodes[0]}" 3

say "docker pause of the coordinator"
quietly docker pause "${nodes[1]}"
settle "$gateway" 2
quietly docker unpause "${nodes[1]}"
settle "${nodes[1]}" 3

say "docker network disconnect of a node"
quietly docker network disconnect "${project}_default" "${nodes[0]}"
settle "$gateway" 2
if docker exec "${nodes[0]}" killrweather health >/dev/null 2>&1; then fail "a node that is cut off says that it is ready"; fi
quietly docker network connect "${project}_default" "${nodes[0]}"
settle "${nodes[0]}" 3

say "docker kill of PostgreSQL"
postgres=$(containers postgres)
quietly docker kill "$postgres"
quietly docker start "$postgres"
await is_healthy "$postgres"
settle "$gateway" 3

say "Scaling to five nodes, and back"
quietly compose up --detach --scale node=4
settle "$gateway" 5
quietly compose up --detach --scale node=2
settle "$gateway" 3

say "Every acknowledged reading is there"
[ "$(inspect .RestartCount "$fog")" = 0 ] || fail "the fog has failed and been restarted"
quietly docker stop "$fog"
# What the fog left in its spool may or may not be stored, so have that acknowledged too.
quietly compose run --rm --no-deps -T fog --spool /data --batch 1000 --count 0
sent=$(($(acknowledged) + $(last_sent <"$work/output")))
save_readings "$work/before"
stored=$(wc -l <"$work/before")
echo "$sent acknowledged, $stored stored"
((sent > 0 && stored == sent)) || fail "the cluster does not hold what it acknowledged"

say "docker compose down, and up again with a token"
quietly compose down
echo "KILLRWEATHER_TOKEN=$token" >"$work/env"
start_cluster
if ask "$gateway" /v1/cluster >/dev/null 2>&1; then fail "the cluster answers without its token"; fi
save_readings "$work/after"
lost=$(LC_ALL=C comm -23 "$work/before" "$work/after" | wc -l)
((lost == 0)) || fail "$lost readings were lost or changed"

say "All $stored readings are as they were"
