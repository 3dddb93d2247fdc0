# One node with its stores and monitoring, on one machine. docs/install.md makes the .env file.
name: tollgate

x-service: &service
  restart: unless-stopped
  logging: {driver: local} # rotates

services:
  tollgate:
    <<: *service
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    environment:
      TOLLGATE_REDIS: "redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0"
      TOLLGATE_CLICKHOUSE: "clickhouse://tollgate:${CLICKHOUSE_PASSWORD:?set it in .env}@clickhouse:9000/tollgate"
      TOLLGATE_ADMIN_TOKEN: "${TOLLGATE_ADMIN_TOKEN:?set it in .env}"
      TOLLGATE_WEBHOOK_SECRET: "${TOLLGATE_WEBHOOK_SECRET:-}"
      STRIPE_SECRET_KEY: "${STRIPE_SECRET_KEY:-}"
      STRIPE_WEBHOOK_SECRET: "${STRIPE_WEBHOOK_SECRET:-}"
    ports:
      - "8080:8080"
      - "127.0.0.1:8081:8081"
    volumes:
      - ./catalog:/etc/tollgate:ro
      - journal:/var/lib/tollgate
    extra_hosts: ["host.docker.internal:host-gateway"]
    # The drain, and 30s more to settle leases and ship the journal.
    stop_grace_period: 90s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on:
      redis: {condition: service_healthy}
      clickhouse: {condition: service_healthy}

  redis:
    <<: *service
    image: redis:7.4-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in .env}"
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      start_period: 2m

  clickhouse:
    <<: *service
    image: clickhouse/clickhouse-server:26.8
    environment:
      CLICKHOUSE_USER: tollgate # takes the place of the user "default"
      CLICKHOUSE_PASSWORD: "${CLICKHOUSE_PASSWORD:?set it in .env}"
    volumes:
      - ./clickhouse-logs.xml:/etc/clickhouse-server/config.d/logs.xml:ro
      - clickhouse:/var/lib/clickhouse
    ulimits:
      nofile: {soft: 262144, hard: 262144}
    stop_grace_period: 60s
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8123/ping"]
      interval: 5s
      start_period: 2m

  prometheus:
    <<: *service
    image: prom/prometheus:v3.13.4
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:13.2.3
    environment:
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?set it in .env}"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tollgate.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/tollgate.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/tollgate.yaml:ro
      - ../monitoring/dashboard.json:/etc/grafana/dashboards/tollgate.json:ro
      - grafana:/var/lib/grafana

volumes:
  journal:
  redis:
  clickhouse:
  prometheus:
  grafana:
