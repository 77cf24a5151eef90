#!/bin/bash
# The entry point of the PostgreSQL stand-in. It takes the variables that compose.yaml gives the official image.
set -euo pipefail
as_postgres=(setpriv --reuid postgres --regid postgres --init-groups)

if [ ! -s "$PGDATA/PG_VERSION" ]; then
  install -d -o postgres -g postgres -m 700 "$PGDATA"
  "${as_postgres[@]}" initdb --encoding UTF8 --username "$POSTGRES_USER" --pwfile "$POSTGRES_PASSWORD_FILE"
  echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
  echo "listen_addresses = '*'" >>"$PGDATA/postgresql.conf"
  echo "CREATE DATABASE \"$POSTGRES_USER\"" | "${as_postgres[@]}" postgres --single postgres
fi
exec "${as_postgres[@]}" "$@"
