# Tenure with Prometheus and Grafana. In this folder:
#
#   openssl rand -hex 32 > admin.token && chmod 644 admin.token
#   docker compose up
#
# Clients use port 11211, Tenure's dashboard is on 11280, and Grafana is on 3000 (first login: admin, admin).
name: tenure

services:
  tenure:
    image: tenure:0.3
    build: ../..
    command: ["-m", "256"]
    environment:
      TENURE_STATE_DIR: /var/lib/tenure
      TENURE_ADMIN_LISTEN: 0.0.0.0:11280
      TENURE_ADMIN_TOKEN_FILE: /run/secrets/admin-token
    secrets: [admin-token]
    volumes: ["state:/var/lib/tenure"]
    ports: ["127.0.0.1:11211:11211", "127.0.0.1:11280:11280"]
    read_only: true
    cap_drop: [ALL]
    # The cache's memory, 32 MiB of buffers, the program, and the 384 MiB that compiling a policy may take.
    mem_limit: 704m
    # Saving the items takes about 2 s for each GiB, and longer on a slow disk.
    stop_grace_period: 1m
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    secrets: [admin-token]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tenure.json
    volumes:
      - ./grafana-source.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/tenure.yml:ro
      - ../grafana.json:/etc/grafana/dashboards/tenure.json:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

secrets:
  # Tenure and Prometheus run as different users, so the file must be readable by all.
  admin-token:
    file: ./admin.token

volumes:
  state:
  prometheus:
  grafana:
