apiVersion: 1
providers:
  - name: tenure
    type: file
    options: { path: /etc/grafana/dashboards }
