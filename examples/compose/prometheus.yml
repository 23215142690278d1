global:
  scrape_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: tenure
    static_configs: [{ targets: ["tenure:11280"] }]
    authorization: { credentials_file: /run/secrets/admin-token }
