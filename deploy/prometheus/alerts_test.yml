# promtool test rules deploy/prometheus/alerts_test.yml
# Site `bad` has the fault, on two replicas where it is site-wide. Site `good` comes close to it.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: ThinkwattNegativeDrift
    interval: 1m
    input_series:
      - series: 'thinkwatt_drift_watts{site="bad", instance="a"}'
        values: -1500+0x60
      - series: 'thinkwatt_drift_watts{site="bad", instance="b"}'
        values: -1500+0x60
      - series: 'thinkwatt_regime{site="bad", regime="deficit", instance="a"}'
        values: 1+0x40 0+0x20
      - series: 'thinkwatt_regime{site="bad", regime="deficit", instance="b"}'
        values: 1+0x40 0+0x20
      - series: 'thinkwatt_drift_watts{site="good", instance="a"}'
        values: -5+0x60
      - series: 'thinkwatt_regime{site="good", regime="deficit", instance="a"}'
        values: 0+0x60
      - series: 'thinkwatt_regime{site="good", regime="critical", instance="a"}'
        values: 1+0x60
      - series: 'thinkwatt_harvested_joules_total{site="bad", instance="a"}'
        values: 5000+0x60
      - series: 'thinkwatt_harvested_joules_total{site="no-supply", instance="a"}'
        values: 0+0x60
      - series: 'thinkwatt_drift_watts{site="no-supply", instance="a"}'
        values: -1500+0x60
      - series: 'thinkwatt_regime{site="no-supply", regime="deficit", instance="a"}'
        values: 1+0x60
    alert_rule_test:
      - { alertname: ThinkwattNegativeDrift, eval_time: 29m, exp_alerts: [] }
      - alertname: ThinkwattNegativeDrift
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad }
            exp_annotations:
              summary: "Site bad uses 1.5kW more than it harvests"
              description: The deficit grows in step with time, whatever the battery. Add supply or shed load.
      - { alertname: ThinkwattNegativeDrift, eval_time: 42m, exp_alerts: [] }

  - name: ThinkwattReserveAtRisk
    interval: 1m
    input_series:
      - series: 'thinkwatt_outlook_reserve_joules{site="bad", instance="a"}'
        values: 90000+0x30
      - series: 'thinkwatt_outlook_reserve_joules{site="bad", instance="b"}'
        values: 90000+0x30
      - series: 'thinkwatt_estimated_battery_joules{site="bad", instance="a"}'
        values: 60000+0x20 95000+0x10
      - series: 'thinkwatt_estimated_battery_joules{site="bad", instance="b"}'
        values: 60000+0x20 95000+0x10
      - series: 'thinkwatt_outlook_reserve_joules{site="good", instance="a"}'
        values: 0+0x30
      - series: 'thinkwatt_estimated_battery_joules{site="good", instance="a"}'
        values: 0+0x30
      - series: 'thinkwatt_harvested_joules_total{site="bad", instance="a"}'
        values: 5000+0x60
      - series: 'thinkwatt_harvested_joules_total{site="no-supply", instance="a"}'
        values: 0+0x60
      - series: 'thinkwatt_outlook_reserve_joules{site="no-supply", instance="a"}'
        values: 90000+0x60
      - series: 'thinkwatt_estimated_battery_joules{site="no-supply", instance="a"}'
        values: 0+0x60
    alert_rule_test:
      - { alertname: ThinkwattReserveAtRisk, eval_time: 14m, exp_alerts: [] }
      - alertname: ThinkwattReserveAtRisk
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad }
            exp_annotations:
              summary: "The battery of site bad is 30kJ short of its reserve"
              description: The chance of a deficit is above outlook_risk. See /v1/outlook and its caveats.
      - { alertname: ThinkwattReserveAtRisk, eval_time: 22m, exp_alerts: [] }

  - name: ThinkwattTelemetryStale
    interval: 1m
    input_series:
      - series: 'thinkwatt_telemetry_stale{site="bad", source="roof", instance="a"}'
        values: 1+0x10 0+0x5
      - series: 'thinkwatt_telemetry_stale{site="bad", source="roof", instance="b"}'
        values: 1+0x10 0+0x5
      - series: 'thinkwatt_telemetry_stale{site="good", source="roof", instance="a"}'
        values: 1 1 0 1 1 0+0x10
    alert_rule_test:
      - { alertname: ThinkwattTelemetryStale, eval_time: 4m, exp_alerts: [] }
      - alertname: ThinkwattTelemetryStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, source: roof }
            exp_annotations:
              summary: "Source roof of site bad is silent"
              description: A supply counts as zero, and the model stands in for load or the grid. Check the meter.
      - { alertname: ThinkwattTelemetryStale, eval_time: 12m, exp_alerts: [] }

  - name: ThinkwattSignalStale
    interval: 1m
    input_series:
      - series: 'thinkwatt_signal_state{site="bad", signal="carbon", state="fresh", instance="a"}'
        values: 0+0x35 1+0x5
      - series: 'thinkwatt_signal_state{site="good", signal="carbon", state="fresh", instance="a"}'
        values: 0+0x5 1+0x35
      - series: 'thinkwatt_signal_state{site="good", signal="carbon", state="stale", instance="a"}'
        values: 0+0x40
    alert_rule_test:
      - { alertname: ThinkwattSignalStale, eval_time: 29m, exp_alerts: [] }
      - alertname: ThinkwattSignalStale
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, signal: carbon }
            exp_annotations:
              summary: "Site bad has no carbon signal for the present"
              description: Yesterday's curve stands in for a day, and then the site minimizes energy. See /v1/grid.
      - { alertname: ThinkwattSignalStale, eval_time: 37m, exp_alerts: [] }

  - name: ThinkwattTelemetryFault
    interval: 1m
    input_series:
      - series: 'thinkwatt_telemetry_fault{site="bad", source="roof", fault="reversed_sign", instance="a"}'
        values: 1+0x35 0+0x5
      - series: 'thinkwatt_telemetry_fault{site="bad", source="roof", fault="reversed_sign", instance="b"}'
        values: 1+0x35 0+0x5
      - series: 'thinkwatt_telemetry_fault{site="good", source="pack", fault="doubted_reading", instance="a"}'
        values: 1+0x40
    alert_rule_test:
      - { alertname: ThinkwattTelemetryFault, eval_time: 29m, exp_alerts: [] }
      - alertname: ThinkwattTelemetryFault
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, source: roof, fault: reversed_sign }
            exp_annotations:
              summary: "Source roof of site bad shows reversed_sign"
              description: It counts as no supply. Set its scale to -1.
      - { alertname: ThinkwattTelemetryFault, eval_time: 37m, exp_alerts: [] }

  - name: ThinkwattMeterAndModelPart
    interval: 5m
    input_series:
      - series: 'thinkwatt_compared_joules{site="bad", meter="load", basis="measured", instance="a"}'
        values: 0+390000x90
      - series: 'thinkwatt_compared_joules{site="bad", meter="load", basis="modelled", instance="a"}'
        values: 0+300000x90
      - series: 'thinkwatt_compared_joules{site="bad", meter="load", basis="measured", instance="b"}'
        values: 0+390000x90
      - series: 'thinkwatt_compared_joules{site="bad", meter="load", basis="modelled", instance="b"}'
        values: 0+300000x90
      - series: 'thinkwatt_compared_joules{site="good", meter="load", basis="measured", instance="a"}'
        values: 0+350000x90
      - series: 'thinkwatt_compared_joules{site="good", meter="load", basis="modelled", instance="a"}'
        values: 0+300000x90
      - series: 'thinkwatt_compared_joules{site="small", meter="load", basis="measured", instance="a"}'
        values: 0+4500x90
      - series: 'thinkwatt_compared_joules{site="small", meter="load", basis="modelled", instance="a"}'
        values: 0+600x90
    alert_rule_test:
      - { alertname: ThinkwattMeterAndModelPart, eval_time: 6h55m, exp_alerts: [] }
      - alertname: ThinkwattMeterAndModelPart
        eval_time: 7h5m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, meter: load }
            exp_annotations:
              summary: "The load meter of site bad is 6.48MJ from the model in 6 h"
              description: The ledger follows the meter. Check its unit, base_load_w, the servers' watts and the battery's keys.

  - name: ThinkwattToleranceBroken
    interval: 1m
    input_series:
      - series: 'thinkwatt_promise_broken{site="bad", task_class="math", model="small", instance="a"}'
        values: 0 0 1 1 0
      - series: 'thinkwatt_promise_broken{site="bad", task_class="math", model="small", instance="b"}'
        values: 0 0 1 1 0
      - series: 'thinkwatt_promise_broken{site="good", task_class="math", model="small", instance="a"}'
        values: 0+0x4
    alert_rule_test:
      - { alertname: ThinkwattToleranceBroken, eval_time: 1m, exp_alerts: [] }
      - alertname: ThinkwattToleranceBroken
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, site: bad, task_class: math, model: small }
            exp_annotations:
              summary: "small fails math tasks too often at site bad"
              description: Graded answers are wrong more often than was promised. Calibrate the model again.
      - { alertname: ThinkwattToleranceBroken, eval_time: 4m, exp_alerts: [] }

  - name: ThinkwattDeadlinesMissed
    interval: 1m
    input_series:
      - series: 'thinkwatt_missed_deadlines_total{site="bad", instance="a"}'
        values: 0+15x20 300+0x20
      - series: 'thinkwatt_missed_deadlines_total{site="bad", instance="b"}'
        values: 0+15x20 300+0x20
      - series: 'thinkwatt_decisions_total{site="bad", model="small", instance="a"}'
        values: 0+600x40
      - series: 'thinkwatt_decisions_total{site="bad", model="small", instance="b"}'
        values: 0+600x40
      - series: 'thinkwatt_decisions_total{site="bad", model="large", instance="a"}'
        values: 0+400x40
      - series: 'thinkwatt_decisions_total{site="bad", model="large", instance="b"}'
        values: 0+400x40
      - series: 'thinkwatt_missed_deadlines_total{site="good", instance="a"}'
        values: 0+8x40
      - series: 'thinkwatt_missed_deadlines_total{site="good", instance="b"}'
        values: 0+8x40
      - series: 'thinkwatt_decisions_total{site="good", model="small", instance="a"}'
        values: 0+1000x40
      - series: 'thinkwatt_decisions_total{site="good", model="small", instance="b"}'
        values: 0+1000x40
    alert_rule_test:
      - { alertname: ThinkwattDeadlinesMissed, eval_time: 5m, exp_alerts: [] }
      - alertname: ThinkwattDeadlinesMissed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, site: bad }
            exp_annotations:
              summary: "1.5% of the tasks of site bad end late"
              description: Check the models' speeds, their max_concurrent, and start_margin.
      - { alertname: ThinkwattDeadlinesMissed, eval_time: 30m, exp_alerts: [] }

  - name: ThinkwattErrors
    interval: 1m
    input_series:
      - series: 'thinkwatt_requests_total{site="bad", route="/v1/dispatch", status="503", instance="a"}'
        values: 0+10x10 100+0x10
      - series: 'thinkwatt_requests_total{site="bad", route="/v1/dispatch", status="200", instance="a"}'
        values: 0+95x20
      - series: 'thinkwatt_requests_total{site="bad", route="/v1/dispatch", status="200", instance="b"}'
        values: 0+95x20
      - series: 'thinkwatt_requests_total{site="good", route="/v1/dispatch", status="422", instance="a"}'
        values: 0+100x20
      - series: 'thinkwatt_requests_total{site="good", route="/v1/dispatch", status="500", instance="a"}'
        values: 0+1x20
      - series: 'thinkwatt_requests_total{site="good", route="/readyz", status="503", instance="a"}'
        values: 0+100x20
    alert_rule_test:
      - { alertname: ThinkwattErrors, eval_time: 5m, exp_alerts: [] }
      - alertname: ThinkwattErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, site: bad }
            exp_annotations:
              summary: "5% of the requests to site bad fail"
              description: A 503 is the store or overload. A 500 is a bug, and is in the service's log.
      - { alertname: ThinkwattErrors, eval_time: 17m, exp_alerts: [] }

  - name: ThinkwattDown
    interval: 1m
    input_series:
      - series: 'up{job="thinkwatt", instance="a"}'
        values: 0+0x4 1
      - series: 'up{job="other", instance="a"}'
        values: 0+0x5
    alert_rule_test:
      - { alertname: ThinkwattDown, eval_time: 1m, exp_alerts: [] }
      - alertname: ThinkwattDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: thinkwatt, instance: a }
            exp_annotations:
              summary: "a cannot be scraped"
              description: The process is down, or Prometheus has no read key for it.
      - { alertname: ThinkwattDown, eval_time: 5m, exp_alerts: [] }

  - name: ThinkwattNotReady
    interval: 1m
    input_series:
      - series: 'thinkwatt_ready{site="bad", instance="a"}'
        values: 0+0x4 1
      - series: 'thinkwatt_ready{site="bad", instance="b"}'
        values: 1+0x5
    alert_rule_test:
      - { alertname: ThinkwattNotReady, eval_time: 1m, exp_alerts: [] }
      - alertname: ThinkwattNotReady
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, site: bad, instance: a }
            exp_annotations:
              summary: "a of site bad cannot take tasks"
              description: Its /readyz says why.
      - { alertname: ThinkwattNotReady, eval_time: 5m, exp_alerts: [] }

  - name: ThinkwattCollectionFailing
    interval: 1m
    input_series:
      - series: 'thinkwatt_collection_failures_total{site="bad", source="roof", reason="denied", instance="a"}'
        values: 0+4x20 80+0x20
      - series: 'thinkwatt_collection_failures_total{site="bad", source="roof", reason="denied", instance="b"}'
        values: 0+4x20 80+0x20
      - series: 'thinkwatt_collection_failures_total{site="good", source="roof", reason="denied", instance="a"}'
        values: 0+0x3 1+0x37
    alert_rule_test:
      - { alertname: ThinkwattCollectionFailing, eval_time: 15m, exp_alerts: [] }
      - alertname: ThinkwattCollectionFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, source: roof, reason: denied }
            exp_annotations:
              summary: "Source roof of site bad keeps failing: denied"
              description: The service's log has the cause.
      - { alertname: ThinkwattCollectionFailing, eval_time: 35m, exp_alerts: [] }

  - name: ThinkwattSiteFileRefused
    interval: 1m
    input_series:
      - series: 'thinkwatt_site_file_refused{site="bad", instance="a"}'
        values: 1+0x7 0
    alert_rule_test:
      - { alertname: ThinkwattSiteFileRefused, eval_time: 4m, exp_alerts: [] }
      - alertname: ThinkwattSiteFileRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, instance: a }
            exp_annotations:
              summary: "a of site bad refused its edited site file"
              description: It runs on the old one, and may not start again. See site_file_error in /v1/status.
      - { alertname: ThinkwattSiteFileRefused, eval_time: 8m, exp_alerts: [] }

  - name: ThinkwattSiteFilesDiffer
    interval: 1m
    input_series:
      - series: 'thinkwatt_site_file_differs{site="bad", instance="a"}'
        values: 1+0x17 0
      - series: 'thinkwatt_site_file_differs{site="bad", instance="b"}'
        values: 0+0x18
    alert_rule_test:
      - { alertname: ThinkwattSiteFilesDiffer, eval_time: 14m, exp_alerts: [] }
      - alertname: ThinkwattSiteFilesDiffer
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, instance: a }
            exp_annotations:
              summary: "a has another site file than the rest of site bad"
              description: Give every replica the same file.
      - { alertname: ThinkwattSiteFilesDiffer, eval_time: 18m, exp_alerts: [] }

  - name: ThinkwattStoreLostData
    interval: 1m
    input_series:
      - series: 'thinkwatt_store_losses_total{site="bad", instance="a"}'
        values: 0+0x4 1+0x70
      - series: 'thinkwatt_store_losses_total{site="bad", instance="b"}'
        values: 0+0x4 1+0x70
    alert_rule_test:
      - { alertname: ThinkwattStoreLostData, eval_time: 4m, exp_alerts: [] }
      - alertname: ThinkwattStoreLostData
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, site: bad }
            exp_annotations:
              summary: "Redis lost data of site bad"
              description: Check its persistence settings, and the service's log.
      - { alertname: ThinkwattStoreLostData, eval_time: 70m, exp_alerts: [] }

  - name: ThinkwattServerDown and ThinkwattModelHasNoServer
    interval: 1m
    input_series:
      - series: 'thinkwatt_server_up{site="bad", server="gpu-1", model="m", instance="a"}'
        values: 0+0x20
      - series: 'thinkwatt_server_wanted{site="bad", server="gpu-1", model="m", instance="a"}'
        values: 1+0x20
      - series: 'thinkwatt_server_ready{site="bad", server="gpu-1", model="m", instance="a"}'
        values: 0+0x20
      - series: 'thinkwatt_server_up{site="good", server="gpu-1", model="m", instance="a"}'
        values: 0+0x20
      - series: 'thinkwatt_server_wanted{site="good", server="gpu-1", model="m", instance="a"}'
        values: 0+0x20
      - series: 'thinkwatt_server_ready{site="good", server="gpu-1", model="m", instance="a"}'
        values: 0+0x20
      - series: 'thinkwatt_server_ready{site="good", server="gpu-2", model="m", instance="a"}'
        values: 1+0x20
    alert_rule_test:
      - { alertname: ThinkwattServerDown, eval_time: 9m, exp_alerts: [] }
      - alertname: ThinkwattServerDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, server: gpu-1 }
            exp_annotations:
              summary: "Server gpu-1 of site bad is wanted, but down"
              description: It was taken out, fails its health check, or did not wake. See /v1/servers.
      - alertname: ThinkwattModelHasNoServer
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, site: bad, model: m }
            exp_annotations:
              summary: "No server of m takes work at site bad"
              description: Its urgent tasks are refused, or go to another model. See /v1/servers.

  - name: ThinkwattBatchesAtRisk and ThinkwattBatchesStalled
    interval: 1m
    input_series:
      - series: 'thinkwatt_batches_at_risk{site="bad", instance="a"}'
        values: 1+0x20
      - series: 'thinkwatt_batches_waiting{site="bad", reason="disk", instance="a"}'
        values: 2+0x20
      - series: 'thinkwatt_batches_at_risk{site="good", instance="b"}'
        values: 1+0x5 0+0x15
      - series: 'thinkwatt_batches_waiting{site="good", reason="supply", instance="b"}'
        values: 2+0x20
    alert_rule_test:
      - alertname: ThinkwattBatchesAtRisk
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad }
            exp_annotations:
              summary: "Batches of site bad may not fit their windows"
              description: Each such batch's warning says how long it needs.
      - alertname: ThinkwattBatchesStalled
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, site: bad, reason: disk }
            exp_annotations:
              summary: "Batches of site bad are held up by the disk"
              description: Each such batch's waiting_detail has the cause.
