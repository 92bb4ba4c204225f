# Three nodes on three machines. Set the image to where you have pushed it, then:
#
#   openssl rand -hex 32 > cluster-secret
#   kubectl create secret generic sennitdb --from-file=tokens.toml --from-file=cluster-secret
#   kubectl apply -f deploy/kubernetes-cluster.yaml
#   kubectl port-forward sennitdb-0 7741 &
#   sennitdb cluster init    # only the first time, and with an admin's token
apiVersion: v1
kind: Service
metadata:
  name: sennitdb
spec:
  selector:
    app.kubernetes.io/name: sennitdb
  ports:
    - { name: grpc, port: 7741, appProtocol: kubernetes.io/h2c }
---
# Gives each pod a name. A client that lists all three, at port 7741, talks straight to the leader.
apiVersion: v1
kind: Service
metadata:
  name: sennitdb-peers
spec:
  clusterIP: None
  # The nodes must find each other before any is ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: sennitdb
  ports:
    - { name: metrics, port: 7742 }
    - { name: peers, port: 7743 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sennitdb
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sennitdb
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sennitdb
spec:
  replicas: 3
  serviceName: sennitdb-peers
  # No node is ready without a majority, so none may wait for another before it starts.
  podManagementPolicy: Parallel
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
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: sennitdb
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
            - name: SENNITDB_NODE
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: SENNITDB_PEER_LISTEN, value: "0.0.0.0:7743" }
            - { name: SENNITDB_PEER_ADVERTISE, value: "$(SENNITDB_NODE).sennitdb-peers:7743" }
            - name: SENNITDB_JOIN
              value: sennitdb-0.sennitdb-peers:7743,sennitdb-1.sennitdb-peers:7743,sennitdb-2.sennitdb-peers:7743
            - { name: SENNITDB_CLUSTER_SECRET_FILE, value: /etc/sennitdb/cluster-secret }
            - { name: SENNITDB_DATA_DIR, value: /data/sennitdb }
            - { name: SENNITDB_TOKEN_FILE, value: /etc/sennitdb/tokens.toml }
            - { name: SENNITDB_METRICS_LISTEN, value: "0.0.0.0:7742" }
            - { name: SENNITDB_LOG_FORMAT, value: json }
          ports:
            - { name: grpc, containerPort: 7741 }
            - { name: metrics, containerPort: 7742 }
            - { name: peers, containerPort: 7743 }
          # max-memory defaults to two thirds of the memory limit.
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { cpu: "2", memory: 4Gi }
          # A node is ready once it has a leader, votes and has caught up, so an update moves on to
          # the next pod only then. There is no liveness probe, since a restart brings back no
          # majority. With TLS, probe by running "sennitdb health" instead.
          readinessProbe:
            grpc: { port: 7741 }
            periodSeconds: 2
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
            - { name: secrets, mountPath: /etc/sennitdb, readOnly: true }
      volumes:
        - { name: tmp, emptyDir: {} }
        - name: secrets
          secret: { secretName: sennitdb, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
