apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    # Grafana derives $__rate_interval from this, so keep it equal to scrape_interval.
    jsonData: { timeInterval: 15s }
