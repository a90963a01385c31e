global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: thinkwatt
    # With API keys on, put a read key in the file `read-key` beside this one, and uncomment:
    # authorization: { credentials_file: read-key }
    static_configs:
      - targets: ["thinkwatt:8000"]
    # The replicas are found by name, so that they are not reported down while their profile is off.
    dns_sd_configs:
      - { names: [replica-1, replica-2], type: A, port: 8000 }
    relabel_configs:
      # A container's address changes when it is recreated, and its name does not.
      - { source_labels: [__meta_dns_name], regex: (.+), target_label: instance }

  - job_name: thinkwatt-batches
    # With THINKWATT_BATCHES_KEYS set, put a key of its own in the file `batches-key`, and uncomment:
    # authorization: { credentials_file: batches-key }
    static_configs:
      - targets: ["batches:8000"]
