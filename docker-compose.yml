# Redis, the API, two coordinators, an MQTT broker with its bridge, and three simulated networks.
# See docs/compose.md.

x-container: &container
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-covnet: &covnet
  <<: *container
  image: ${COVNET_IMAGE:-covnet:local}
  # The api service builds the image for all. No registry's image of that name is ever wanted.
  pull_policy: never
  init: true
  tmpfs: [/tmp]

x-coordinator: &coordinator
  <<: *covnet
  # The port is for the health check and /metrics alone.
  command: covnet serve --role coordinator --port 8000
  environment:
    COVNET_REDIS_URL: redis://redis:6379
  networks: [store]
  depends_on:
    redis: {condition: service_healthy}
    api: {condition: service_started} # Only so that docker-compose 1 builds the image first.

x-http-node: &http-node
  <<: *covnet
  environment: &node-environment
    COVNET_URL: http://api:8000
    COVNET_TOKEN: ${COVNET_TOKEN:-}
  networks: [nodes]
  depends_on:
    api: {condition: service_healthy}

x-stream-node: &stream-node
  <<: *http-node
  environment:
    <<: *node-environment
    COVNET_REDIS_URL: redis://redis:6379
  networks: [nodes, store]

services:
  redis:
    <<: *container
    image: ${COVNET_REDIS_IMAGE:-redis:7-alpine}
    user: redis
    # An acknowledged reading is on disk, and no key is ever evicted.
    command: >-
      redis-server --dir /data --appendonly yes --appendfsync always --save ""
      --maxmemory-policy noeviction --protected-mode no
    volumes: ["redis-data:/data"]
    networks: [store]
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s
      timeout: 5s
      start_period: 60s

  api:
    <<: *covnet
    pull_policy: build
    build:
      context: .
      args:
        PYTHON_IMAGE: ${COVNET_PYTHON_IMAGE:-python:3.11-slim}
        PIP_NO_INDEX: ${COVNET_OFFLINE:-0}
    # It listens on all of the container's addresses; `ports` is what keeps it to this machine.
    command: covnet serve --role api --host 0.0.0.0 --allow-anonymous --allow-host api
    environment:
      COVNET_REDIS_URL: redis://redis:6379
      COVNET_TOKEN: ${COVNET_TOKEN:-}
    ports: ["127.0.0.1:${COVNET_PORT:-8000}:8000"]
    networks: [nodes, store]
    depends_on:
      redis: {condition: service_healthy}

  coordinator-1:
    <<: *coordinator
    hostname: coordinator-1
  coordinator-2:
    <<: *coordinator
    hostname: coordinator-2

  building-1:
    <<: *http-node
    command: sensors-sim run building --forever --transport http --slice 1/3
  building-2:
    <<: *http-node
    command: sensors-sim run building --forever --transport http --slice 2/3
  building-3:
    <<: *http-node
    command: sensors-sim run building --forever --transport http --slice 3/3

  factory-1:
    <<: *stream-node
    command: sensors-sim run factory --forever --transport redis --slice 1/3
  factory-2:
    <<: *stream-node
    command: sensors-sim run factory --forever --transport redis --slice 2/3
  factory-3:
    <<: *stream-node
    command: sensors-sim run factory --forever --transport redis --slice 3/3

  broker:
    <<: *container
    image: ${COVNET_MOSQUITTO_IMAGE:-eclipse-mosquitto:2}
    user: mosquitto
    command: mosquitto -c /etc/covnet-mosquitto.conf
    volumes: ["./examples/mosquitto.conf:/etc/covnet-mosquitto.conf:ro", "broker-data:/mosquitto/data"]
    networks: [mqtt]
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -t, health, -E, -W, "3"]
      interval: 5s
      timeout: 5s
      start_period: 60s

  bridge:
    <<: *http-node
    # The network is created once, so that a budget given to it later is kept.
    entrypoint:
      - sh
      - -c
      - >-
        covnet show home >/dev/null 2>&1
        || covnet create home --policy listen --auto-add --period-seconds 1 --batch-size 20
        && exec "$$0" "$$@"
    command: covnet bridge home --mqtt-url mqtt://broker --topic '#'
    volumes: ["bridge-data:/home/covnet"]
    networks: [nodes, mqtt]
    depends_on:
      api: {condition: service_healthy}
      broker: {condition: service_healthy}

  # These devices know nothing of the API, and cannot reach it.
  home-devices:
    <<: *covnet
    command: sensors-sim mqtt building --mqtt-url mqtt://broker --follow home
    networks: [mqtt]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('broker', 1883), 5)"]
    depends_on:
      bridge: {condition: service_started}

networks:
  nodes: {}
  mqtt: {internal: true}
  store: {internal: true}

volumes:
  redis-data: {}
  broker-data: {}
  bridge-data: {}
