# Every replica reports the same site-wide metrics, so rules on them take the max, never the sum.
groups:
  - name: thinkwatt-site
    rules:
      # A site with no supply of its own is always in deficit, so the first two leave it out.
      - alert: ThinkwattNegativeDrift
        expr: >
          -max by (site) (thinkwatt_drift_watts)
          and on (site) max by (site) (thinkwatt_regime{regime="deficit"}) == 1
          unless on (site) max by (site) (thinkwatt_harvested_joules_total) == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} uses {{ $value | humanize }}W more than it harvests"
          description: The deficit grows in step with time, whatever the battery. Add supply or shed load.

      - alert: ThinkwattReserveAtRisk
        expr: >
          max by (site) (thinkwatt_outlook_reserve_joules)
          - max by (site) (thinkwatt_estimated_battery_joules) > 0
          unless on (site) max by (site) (thinkwatt_harvested_joules_total) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The battery of site {{ $labels.site }} is {{ $value | humanize }}J short of its reserve"
          description: The chance of a deficit is above outlook_risk. See /v1/outlook and its caveats.

      - alert: ThinkwattTelemetryStale
        expr: max by (site, source) (thinkwatt_telemetry_stale) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Source {{ $labels.source }} of site {{ $labels.site }} is silent"
          description: A supply counts as zero, and the model stands in for load or the grid. Check the meter.

      - alert: ThinkwattSignalStale
        expr: max by (site, signal) (thinkwatt_signal_state{state="fresh"}) == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} has no {{ $labels.signal }} signal for the present"
          description: Yesterday's curve stands in for a day, and then the site minimizes energy. See /v1/grid.

      - alert: ThinkwattTelemetryFault
        expr: max by (site, source, fault) (thinkwatt_telemetry_fault{fault="reversed_sign"}) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Source {{ $labels.source }} of site {{ $labels.site }} shows {{ $labels.fault }}"
          description: It counts as no supply. Set its scale to -1.

      - alert: ThinkwattMeterAndModelPart
        expr: >
          max by (site, meter) (
            max by (site, meter, basis) (thinkwatt_compared_joules)
            - max by (site, meter, basis) (thinkwatt_compared_joules offset 6h)
          )
          - min by (site, meter) (
            max by (site, meter, basis) (thinkwatt_compared_joules)
            - max by (site, meter, basis) (thinkwatt_compared_joules offset 6h)
          )
          > clamp_min(0.2 * max by (site, meter) (
            max by (site, meter, basis) (thinkwatt_compared_joules)
            - max by (site, meter, basis) (thinkwatt_compared_joules offset 6h)
          ), 360000)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.meter }} meter of site {{ $labels.site }} is {{ $value | humanize }}J from the model in 6 h"
          description: The ledger follows the meter. Check its unit, base_load_w, the servers' watts and the battery's keys.

      - alert: ThinkwattToleranceBroken
        expr: max by (site, task_class, model) (thinkwatt_promise_broken) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.model }} fails {{ or $labels.task_class \"theta\" }} tasks too often at site {{ $labels.site }}"
          description: Graded answers are wrong more often than was promised. Calibrate the model again.

      - alert: ThinkwattDeadlinesMissed
        expr: >
          max by (site) (increase(thinkwatt_missed_deadlines_total[15m]))
          / clamp_min(sum by (site) (max by (site, model) (increase(thinkwatt_decisions_total[15m]))), 1)
          > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the tasks of site {{ $labels.site }} end late"
          description: Check the models' speeds, their max_concurrent, and start_margin.

      - alert: ThinkwattServerDown
        expr: >
          max by (site, server) (thinkwatt_server_up) == 0
          and max by (site, server) (thinkwatt_server_wanted) == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Server {{ $labels.server }} of site {{ $labels.site }} is wanted, but down"
          description: It was taken out, fails its health check, or did not wake. See /v1/servers.

      - alert: ThinkwattModelHasNoServer
        expr: max by (site, model) (thinkwatt_server_ready) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No server of {{ $labels.model }} takes work at site {{ $labels.site }}"
          description: Its urgent tasks are refused, or go to another model. See /v1/servers.

  - name: thinkwatt-process
    rules:
      - alert: ThinkwattErrors
        expr: >
          sum by (site) (rate(thinkwatt_requests_total{route=~"/v1/.*", status=~"5.."}[5m]))
          / sum by (site) (rate(thinkwatt_requests_total{route=~"/v1/.*"}[5m]))
          > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to site {{ $labels.site }} fail"
          description: A 503 is the store or overload. A 500 is a bug, and is in the service's log.

      - alert: ThinkwattDown
        expr: up{job=~"thinkwatt|thinkwatt-batches"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: The process is down, or Prometheus has no read key for it.

      - alert: ThinkwattNotReady
        expr: thinkwatt_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} of site {{ $labels.site }} cannot take tasks"
          description: Its /readyz says why.

      - alert: ThinkwattCollectionFailing
        expr: sum by (site, source, reason) (increase(thinkwatt_collection_failures_total[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Source {{ $labels.source }} of site {{ $labels.site }} keeps failing: {{ $labels.reason }}"
          description: The service's log has the cause.

      - alert: ThinkwattSiteFileRefused
        expr: thinkwatt_site_file_refused == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} of site {{ $labels.site }} refused its edited site file"
          description: It runs on the old one, and may not start again. See site_file_error in /v1/status.

      - alert: ThinkwattSiteFilesDiffer
        expr: thinkwatt_site_file_differs == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has another site file than the rest of site {{ $labels.site }}"
          description: Give every replica the same file.

      - alert: ThinkwattStoreLostData
        expr: max by (site) (increase(thinkwatt_store_losses_total[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Redis lost data of site {{ $labels.site }}"
          description: Check its persistence settings, and the service's log.

  - name: thinkwatt-batches
    rules:
      - alert: ThinkwattBatchesAtRisk
        expr: sum by (site) (thinkwatt_batches_at_risk) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Batches of site {{ $labels.site }} may not fit their windows"
          description: Each such batch's warning says how long it needs.

      - alert: ThinkwattBatchesStalled
        expr: sum by (site, reason) (thinkwatt_batches_waiting{reason=~"engine|disk"}) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Batches of site {{ $labels.site }} are held up by the {{ $labels.reason }}"
          description: Each such batch's waiting_detail has the cause.
