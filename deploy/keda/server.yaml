# Scales the Deployment of one engine between 0 and 1 replicas, as thinkwatt wants the server "gpu-1".
# Make one for each server that has off_w. Its wake_s must cover Prometheus's scrape interval, the polling
# interval below, and the pod's start. A pod that is gone frees its GPU; powering the node down is the
# cluster autoscaler's job.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: gpu-1
spec:
  scaleTargetRef:
    name: gpu-1
  minReplicaCount: 0
  maxReplicaCount: 1
  pollingInterval: 5
  # thinkwatt has already waited before it lets a server go.
  cooldownPeriod: 0
  # While Prometheus cannot be reached, the server runs.
  fallback:
    failureThreshold: 3
    replicas: 1
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus:9090
        # It also runs while thinkwatt cannot be scraped, since waiting tasks then start on their own.
        query: max(thinkwatt_server_wanted{site="default", server="gpu-1"}) or vector(1)
        threshold: "1"
