# A cluster on this machine: PostgreSQL, three nodes and the fog. See docs/operating/containers.md.
#
#   docker compose up                      the dashboard is at http://localhost:17345/
#   docker compose up -d --scale node=4    five nodes, counting the gateway

x-image: &image
  build:
    context: .
    args: [RUST_IMAGE, RUNTIME_IMAGE]
  restart: on-failure
  read_only: true
  cap_drop: [ALL]

x-node: &node
  <<: *image
  entrypoint: [sh, -ec, 'PGPASSWORD=$$(cat /secrets/postgres-password) exec killrweather']
  environment:
    KILLRWEATHER_STORE: postgres://weather@postgres/weather
    # Only this machine can reach the nodes, so a token is optional. It is taken from your shell or from .env.
    KILLRWEATHER_INSECURE: "true"
    KILLRWEATHER_TOKEN:
  volumes: ["secrets:/secrets:ro"]
  # These nodes keep nothing in /data. Left alone, it would become a new unnamed volume for each container.
  tmpfs: [/tmp, /data]
  depends_on:
    postgres: { condition: service_healthy }
  # Time to finish open requests and hand the shards over.
  stop_grace_period: 45s

services:
  # A node like the others, but with a published port, which only one container can have.
  gateway:
    <<: *node
    ports: ["127.0.0.1:${DASHBOARD_PORT:-17345}:17345"]

  node:
    <<: *node
    deploy: { replicas: 2 }

  fog:
    <<: *image
    entrypoint: [killrweather-fog, "gateway:17345"]
    command: [--stations, "200", --batch, "1000", --direct, --spool, /data]
    environment:
      KILLRWEATHER_TOKEN:
    volumes: ["spool:/data"]
    healthcheck: { disable: true }
    depends_on:
      gateway: { condition: service_healthy }
      node: { condition: service_healthy }

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:15-bookworm}
    # The password is made at the first start, and is kept only in a volume.
    entrypoint:
      - sh
      - -ec
      - |
        [ -s "$$POSTGRES_PASSWORD_FILE" ] || head -c 24 /dev/urandom | base64 >"$$POSTGRES_PASSWORD_FILE"
        exec docker-entrypoint.sh postgres
    environment:
      POSTGRES_USER: weather
      POSTGRES_PASSWORD_FILE: /secrets/postgres-password
    volumes: ["database:/var/lib/postgresql/data", "secrets:/secrets"]
    restart: on-failure
    healthcheck:
      # By name, because the server answers locally while it is still being set up.
      test: [CMD, pg_isready, --host, postgres, --username, weather]
      interval: 2s
      start_period: 60s

volumes:
  database:
  secrets:
  spool:
