# One server with its data on a persistent volume. Set the image to where you have pushed it, then:
#
#   kubectl create secret generic sennitdb-tokens --from-file=tokens.toml
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: v1
kind: Service
metadata:
  name: sennitdb
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: sennitdb
  ports:
    - { name: grpc, port: 7741, appProtocol: kubernetes.io/h2c }
    - { name: metrics, port: 7742 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sennitdb
spec:
  # A second pod would be a second, separate database. For replicas, see kubernetes-cluster.yaml.
  replicas: 1
  serviceName: sennitdb
  selector:
    matchLabels:
      app.kubernetes.io/name: sennitdb
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sennitdb
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7742"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: sennitdb
          image: sennitdb:0.1.0
          env:
            - { name: SENNITDB_DATA_DIR, value: /data/sennitdb }
            - { name: SENNITDB_TOKEN_FILE, value: /etc/sennitdb/tokens.toml }
            - { name: SENNITDB_METRICS_LISTEN, value: "0.0.0.0:7742" }
            - { name: SENNITDB_LOG_FORMAT, value: json }
          ports:
            - { name: grpc, containerPort: 7741 }
            - { name: metrics, containerPort: 7742 }
          # max-memory defaults to two thirds of the memory limit.
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { cpu: "2", memory: 4Gi }
          # Recovery may take ten minutes. With TLS, probe by running "sennitdb health" instead.
          startupProbe:
            grpc: { port: 7741 }
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            grpc: { port: 7741 }
            timeoutSeconds: 3
          # The check also fails after a disk failure, which only a restart mends.
          livenessProbe:
            grpc: { port: 7741 }
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
            - { name: tokens, mountPath: /etc/sennitdb, readOnly: true }
      volumes:
        - { name: tmp, emptyDir: {} }
        - name: tokens
          secret: { secretName: sennitdb-tokens, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
