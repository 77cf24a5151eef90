#!/bin/bash
# Runs a throwaway PostgreSQL server, from Debian's `postgresql` package or from the PATH.
set -euo pipefail

usage() {
  cat >&2 <<USAGE
Usage:
  $0 start [OPTION]...   start a server on a free loopback port, and print its URL
      --folder DIR         an empty folder to keep it in [default: a new temporary one]
      --listen ADDRESS     listen on this address too, and accept its networks
      --standby-of URL     be a streaming standby, named "standby", of this server
      --set NAME=VALUE     a server setting
  $0 stop DIR            stop it, and delete its folder
  $0 sql DIR SQL         run SQL, and print the rows
  $0 ctl DIR ARG...      run pg_ctl: "stop -m immediate", "start", "promote", "reload"
USAGE
  exit 2
}

fail() {
  echo "error: $*" >&2
  exit 1
}

newest=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
[[ -d $newest ]] && PATH=$newest:$PATH
command -v initdb >/dev/null || fail "PostgreSQL is not installed: try 'apt-get install postgresql'"

# PostgreSQL refuses to run as root.
as_owner() {
  if ((EUID == 0)); then
    (cd / && setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups "$@")
  else
    "$@"
  fi
}

ctl() {
  as_owner pg_ctl --silent --wait --pgdata "$folder/data" --log "$folder/log" "$@"
}

use_folder() {
  [[ -f ${1:-}/throwaway ]] || fail "'${1:-}' is not the folder of a server that this script started"
  folder=$(realpath "$1")
}

stop() {
  if ctl status >/dev/null 2>&1; then ctl stop --mode immediate; fi
  rm -rf "$folder"
}

start() {
  local addresses=127.0.0.1 primary='' settings=() password port setting
  folder=''
  while (($#)); do
    (($# >= 2)) || usage
    case $1 in
      --folder) folder=$2 ;;
      --listen) addresses+=,$2 ;;
      --standby-of) primary=$2 ;;
      --set) settings+=("$2") ;;
      *) usage ;;
    esac
    shift 2
  done
  [[ -n $folder ]] || folder=$(mktemp -d -t killrweather-postgres.XXXXXX)
  mkdir -p "$folder"
  [[ -z $(ls -A "$folder") ]] || fail "$folder is not empty: name another folder"
  folder=$(realpath "$folder")
  chmod 700 "$folder"
  touch "$folder/throwaway"
  trap stop EXIT
  if ((EUID == 0)); then chown nobody "$folder"; fi

  if [[ -n $primary ]]; then
    password=${primary#*://*:}
    password=${password%%@*}
    as_owner pg_basebackup --dbname "$primary" --pgdata "$folder/data" --write-recovery-conf --checkpoint fast --no-sync
    settings+=(cluster_name=standby synchronous_standby_names=)
  else
    password=$(od -An -N12 -tx1 /dev/urandom | tr -d ' \n')
    (umask 022 && echo "$password" >"$folder/password")
    as_owner initdb --pgdata "$folder/data" --username weather --pwfile "$folder/password" --auth password \
      --encoding UTF8 --locale C --no-sync >/dev/null
    printf 'host %s all samenet password\n' all replication >"$folder/data/pg_hba.conf"
  fi
  for setting in "listen_addresses=$addresses" unix_socket_directories= "${settings[@]}"; do
    echo "${setting%%=*} = '${setting#*=}'"
  done >>"$folder/data/postgresql.conf"

  # These ports lie below those that the kernel hands out, so the server can have its own again after a restart.
  for _ in {1..20}; do
    port=$((20000 + RANDOM % 12000))
    echo "port = $port" >>"$folder/data/postgresql.conf"
    rm -f "$folder/log"
    if ctl start 2>/dev/null; then
      if ! grep -q 'Address already in use' "$folder/log"; then
        trap - EXIT
        echo "postgres://weather:$password@127.0.0.1:$port/postgres" | tee "$folder/url"
        echo "Stop it with: $0 stop $folder" >&2
        return
      fi
      ctl stop --mode immediate
    fi
    grep -q 'Address already in use' "$folder/log" || break
  done
  fail "the server did not start: $(cat "$folder/log")"
}

case ${1:-} in
  start) start "${@:2}" ;;
  stop) use_folder "${2:-}" && stop ;;
  ctl) use_folder "${2:-}" && ctl "${@:3}" ;;
  sql) use_folder "${2:-}" && psql --no-psqlrc --quiet --no-align --tuples-only --command "${3:?give the SQL}" "$(<"$folder/url")" ;;
  *) usage ;;
esac
