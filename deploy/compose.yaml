# A server under SmallBank load, watched by Prometheus at http://127.0.0.1:9090. In this folder:
#
#   echo "SENNITDB_TOKEN=$(openssl rand -hex 24)" > .env
#   docker compose up --build
name: sennitdb

services:
  server:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: sennitdb
    restart: unless-stopped
    environment:
      SENNITDB_TOKEN_FILE: /run/tokens.toml
      SENNITDB_METRICS_LISTEN: 0.0.0.0:7742
    configs:
      - source: tokens
        target: /run/tokens.toml
    volumes:
      - data:/data
    ports:
      - 127.0.0.1:7741:7741

  load:
    image: sennitdb
    pull_policy: never
    entrypoint: [sennitdb]
    command: [bench, smallbank, --rate, "2000", --duration, 1h]
    environment:
      SENNITDB_ADDR: server:7741
      SENNITDB_TOKEN: ${SENNITDB_TOKEN:?put a secret of at least 16 characters in .env}
    healthcheck:
      disable: true
    depends_on:
      server:
        condition: service_healthy

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
    ports:
      - 127.0.0.1:9090:9090

configs:
  tokens:
    content: |
      [[token]]
      secret = "${SENNITDB_TOKEN:?put a secret of at least 16 characters in .env}"
      role = "admin"

volumes:
  data: {}
