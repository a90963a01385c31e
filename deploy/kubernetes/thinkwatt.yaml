# One process, with its state in SQLite on a volume. For several, see docs/replicas.md.
#
#   kubectl create configmap thinkwatt-site --from-file=site.toml
#   kubectl create secret generic thinkwatt-keys --from-literal=THINKWATT_KEYS_GATEWAY=a-long-random-key
#   kubectl apply -f thinkwatt.yaml
apiVersion: v1
kind: Service
metadata:
  name: thinkwatt
spec:
  selector:
    app.kubernetes.io/name: thinkwatt
  ports:
    - name: http
      port: 8000
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: thinkwatt
spec:
  serviceName: thinkwatt
  # Each pod would have a volume of its own, and so be another site.
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: thinkwatt
  template:
    metadata:
      labels:
        app.kubernetes.io/name: thinkwatt
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: thinkwatt
          # Build it from the Dockerfile, and push it where your cluster can pull it.
          image: thinkwatt:0.1.0
          ports:
            - name: http
              containerPort: 8000
          env:
            - name: THINKWATT_CONFIG
              value: /etc/thinkwatt/site.toml
          envFrom:
            - secretRef:
                name: thinkwatt-keys
          # The port opens only once the stored state has been loaded.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 90
          # A store that has failed is waited out, so it stops traffic but restarts nothing.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: state, mountPath: /var/lib/thinkwatt }
            # The whole folder, since a file mounted by subPath never sees an edit.
            - { name: site, mountPath: /etc/thinkwatt, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: site
          configMap:
            name: thinkwatt-site
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
