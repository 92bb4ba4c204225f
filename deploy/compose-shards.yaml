# Two shards on one machine, at 127.0.0.1:7741 and :7751. In this folder:
#
#   echo "SENNITDB_TOKEN=$(openssl rand -hex 24)" > .env
#   echo "CLUSTER_SECRET=$(openssl rand -hex 32)" >> .env
#   docker compose -f compose-shards.yaml up --build --detach
#
# and only the first time, to found the cluster and give the keys from `m` on to shard 1:
#
#   docker compose -f compose-shards.yaml exec a sennitdb cluster init
#   docker compose -f compose-shards.yaml exec a sennitdb cluster move --start m --to 1
#
# Each shard has one node, so its keys are out of reach while that is down. For a shard to outlive a
# node, add two more services with the same --shard, and name them in SENNITDB_JOIN.
name: sennitdb-shards

x-node: &node
  image: sennitdb
  pull_policy: never
  restart: unless-stopped
  environment:
    SENNITDB_PEER_LISTEN: 0.0.0.0:7743
    SENNITDB_JOIN: a:7743,b:7743
    SENNITDB_CLUSTER_SECRET_FILE: /run/cluster-secret
    SENNITDB_TOKEN_FILE: /run/tokens.toml
    SENNITDB_METRICS_LISTEN: 0.0.0.0:7742
    # Only for the commands that are run inside a node's container.
    SENNITDB_TOKEN: ${SENNITDB_TOKEN:?put a secret of at least 16 characters in .env}
  configs:
    - source: tokens
      target: /run/tokens.toml
    - source: cluster-secret
      target: /run/cluster-secret

# The others reach a node under its name, so that is also the name of its service.
services:
  a:
    <<: *node
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [--node, a, --shard, "0"]
    volumes: ["data-a:/data"]
    ports: ["127.0.0.1:7741:7741"]
  b:
    <<: *node
    command: [--node, b, --shard, "1"]
    volumes: ["data-b:/data"]
    ports: ["127.0.0.1:7751:7741"]

configs:
  tokens:
    content: |
      [[token]]
      secret = "${SENNITDB_TOKEN:?put a secret of at least 16 characters in .env}"
      role = "admin"
  cluster-secret:
    content: ${CLUSTER_SECRET:?put a secret of at least 32 characters in .env}

volumes:
  data-a: {}
  data-b: {}
