# docker compose up                   the service on :8000, batches on :8010, Prometheus on :9090, Grafana on :3000
# docker compose --profile load up    also an hour of the paper's workload
# docker compose --profile redis up   also a second site: two replicas on Redis, on :8001 and :8002
#
# Nothing here asks for a password, so every port is published on loopback only. See docs/deployment.md.

x-thinkwatt: &thinkwatt
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-environment: &environment
  THINKWATT_CONFIG: /etc/thinkwatt/site.toml
  THINKWATT_ALLOW_NO_KEYS: "true"
  THINKWATT_KEYS_GATEWAY: ${THINKWATT_KEYS_GATEWAY:-}
  THINKWATT_KEYS_TELEMETRY: ${THINKWATT_KEYS_TELEMETRY:-}
  THINKWATT_KEYS_READ: ${THINKWATT_KEYS_READ:-}

# The folder is mounted, not the file, so that the service sees an editor replace the file.
x-site-file: &site-file ./deploy:/etc/thinkwatt:ro

x-replica: &replica
  <<: *thinkwatt
  profiles: [redis]
  restart: unless-stopped
  environment:
    <<: *environment
    THINKWATT_NAME: replicated
    THINKWATT_STATE: redis://redis:6379
  volumes: [*site-file]
  networks: [default, store]
  depends_on:
    redis: { condition: service_healthy }

services:
  thinkwatt:
    <<: *thinkwatt
    restart: unless-stopped
    environment: *environment
    volumes: [*site-file, "state:/var/lib/thinkwatt"]
    ports: ["127.0.0.1:8000:8000"]

  batches:
    <<: *thinkwatt
    restart: unless-stopped
    command: [batches]
    environment:
      THINKWATT_URL: http://thinkwatt:8000
      THINKWATT_API_KEY: ${THINKWATT_API_KEY:-}
      THINKWATT_BATCHES_HOST: 0.0.0.0
      # The port that the image's health check asks.
      THINKWATT_BATCHES_PORT: "8000"
      THINKWATT_BATCHES_STATE: /var/lib/thinkwatt
      THINKWATT_BATCHES_ALLOW_NO_KEYS: "true"
      THINKWATT_BATCHES_KEYS: ${THINKWATT_BATCHES_KEYS:-}
      THINKWATT_BATCHES_UPSTREAM: ${THINKWATT_BATCHES_UPSTREAM:-}
      THINKWATT_BATCHES_ALIASES: ${THINKWATT_BATCHES_ALIASES:-}
      THINKWATT_UPSTREAM_KEY: ${THINKWATT_UPSTREAM_KEY:-}
      THINKWATT_SERVER_KEY: ${THINKWATT_SERVER_KEY:-}
    volumes: [*site-file, "batches:/var/lib/thinkwatt"]
    ports: ["127.0.0.1:8010:8000"]
    depends_on: [thinkwatt]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:13.2.3
    restart: unless-stopped
    environment:
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/thinkwatt.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

  load:
    <<: *thinkwatt
    profiles: [load]
    command: [replay, --real-time, --horizon, 1h, --defer, 30%=10min, --config, /etc/thinkwatt/site.toml]
    environment:
      THINKWATT_URL: ${THINKWATT_LOAD_URL:-http://thinkwatt:8000}
      THINKWATT_API_KEY: ${THINKWATT_API_KEY:-}
      THINKWATT_TELEMETRY_KEY: ${THINKWATT_TELEMETRY_KEY:-}
    volumes: [*site-file]
    healthcheck: { disable: true }
    depends_on:
      thinkwatt: { condition: service_healthy }

  redis:
    image: redis:7.4-alpine
    profiles: [redis]
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --appendfsync, everysec, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    networks: [store]
    healthcheck:
      # While Redis loads its files it answers with an error, and redis-cli still exits with 0.
      test: redis-cli ping | grep -q PONG
      interval: 2s
      retries: 30

  replica-1:
    <<: *replica
    ports: ["127.0.0.1:8001:8000"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:8002:8000"]

networks:
  default: {}
  store: { internal: true }

volumes:
  state: {}
  batches: {}
  prometheus: {}
  redis: {}
