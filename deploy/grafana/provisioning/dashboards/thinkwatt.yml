apiVersion: 1
providers:
  - name: thinkwatt
    type: file
    options: { path: /etc/grafana/dashboards }
