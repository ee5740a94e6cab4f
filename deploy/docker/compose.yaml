# Two groups of two servers, a proxy, a dashboard and etcd, published on this machine's loopback:
#   KILOSLOT_PASSWORD=... KILOSLOT_DASHBOARD_PASSWORD=... docker compose -f deploy/docker/compose.yaml up
name: kiloslot

x-kiloslot: &kiloslot
  image: kiloslot
  pull_policy: never
  restart: unless-stopped
  depends_on: [etcd]

x-server: &server
  <<: *kiloslot
  stop_grace_period: 5m
  entrypoint:
    - kiloslot
    - server
    - --coordinator
    - etcd://etcd:2379
    - --bind
    - 0.0.0.0
    - --http-port
    - "7101"
    - --appendonly
    - "yes"
  environment:
    KILOSLOT_REQUIREPASS: ${KILOSLOT_PASSWORD:?}

services:
  etcd:
    image: quay.io/coreos/etcd:v3.5.21
    restart: unless-stopped
    command:
      - etcd
      - --data-dir=/data
      - --listen-client-urls=http://0.0.0.0:2379
      - --advertise-client-urls=http://etcd:2379
      - --auto-compaction-retention=1
    volumes: ["etcd:/data"]

  dashboard:
    <<: *kiloslot
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    command: dashboard --coordinator etcd://etcd:2379 --listen 0.0.0.0:18080 --announce localhost:18080 --groups 2
    environment:
      KILOSLOT_DASHBOARD_PASSWORD: ${KILOSLOT_DASHBOARD_PASSWORD:?}
    ports: ["127.0.0.1:18080:18080"]

  proxy:
    <<: *kiloslot
    command: proxy --coordinator etcd://etcd:2379 --listen 0.0.0.0:19000 --set announce=proxy:19000
    stop_grace_period: 15s
    ports: ["127.0.0.1:19000:19000"]

  server-1a:
    <<: *server
    command: --group 1 --replica-announce-ip server-1a
    volumes: ["server-1a:/data"]
  server-1b:
    <<: *server
    command: --group 1 --replica-announce-ip server-1b
    volumes: ["server-1b:/data"]
  server-2a:
    <<: *server
    command: --group 2 --replica-announce-ip server-2a
    volumes: ["server-2a:/data"]
  server-2b:
    <<: *server
    command: --group 2 --replica-announce-ip server-2b
    volumes: ["server-2b:/data"]

volumes: { etcd: {}, server-1a: {}, server-1b: {}, server-2a: {}, server-2b: {} }
