apiVersion: v1
kind: Service
metadata: {name: streamfit}
spec:
  # Headless, so that each pod has a name of its own, such as streamfit-0.streamfit.
  clusterIP: None
  selector: {app: streamfit}
  ports:
    - {name: events, port: 7070}
    - {name: http, port: 7071}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: streamfit}
spec:
  serviceName: streamfit
  replicas: 1
  # Two versions must never share a state topic, so no update rolls by itself. To upgrade, scale to 0, change
  # the image, and scale up again. Any other change to a pod takes effect when the pod is deleted.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: streamfit}
  template:
    metadata:
      labels: {app: streamfit}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7071", prometheus.io/path: /metrics}
    spec:
      # The service's own STREAMFIT_* variables would look like settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: streamfit
          image: streamfit:0.1.0
          args: [serve, --tcp, "0.0.0.0:7070", --udp, "off", --http, "0.0.0.0:7071", --state-dir, /data]
          env:
            - {name: STREAMFIT_LOG_FORMAT, value: json}
          ports:
            - {name: events, containerPort: 7070}
            - {name: http, containerPort: 7071}
          startupProbe: {httpGet: {path: /healthz, port: http}, failureThreshold: 30}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          # Not /readyz, which fails while Kafka is away: the sockets and the metrics still work then.
          readinessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          resources:
            requests: {cpu: "1", memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 5Gi}}}
