apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tollgate
spec:
  serviceName: tollgate-nodes
  replicas: 3
  # Nodes do not depend on each other. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  # A volume may hold usage that the ledger does not have yet.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  selector:
    matchLabels: {app.kubernetes.io/name: tollgate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tollgate}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8081"}
    spec:
      # The drain, and 30s more to settle leases and ship the journal.
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      # Kubernetes would name variables after the Services, with the prefix that settings have.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tollgate}
      containers:
        - name: tollgate
          image: tollgate
          env:
            - {name: TOLLGATE_LOG_FORMAT, value: json}
            # Keep accepting until every proxy has learnt that the pod is leaving.
            - {name: TOLLGATE_DRAIN_DELAY, value: 10s}
            - name: TOLLGATE_REDIS
              valueFrom: {secretKeyRef: {name: tollgate, key: redis}}
            - name: TOLLGATE_CLICKHOUSE
              valueFrom: {secretKeyRef: {name: tollgate, key: clickhouse}}
            - {name: TOLLGATE_ADMIN_TOKEN_FILE, value: /run/secrets/tollgate/admin-token}
            # Each of these needs its key in the Secret.
            #- {name: STRIPE_SECRET_KEY_FILE, value: /run/secrets/tollgate/stripe-key}
            #- {name: STRIPE_WEBHOOK_SECRET_FILE, value: /run/secrets/tollgate/stripe-webhook-secret}
            #- {name: TOLLGATE_WEBHOOK_SECRET_FILE, value: /run/secrets/tollgate/webhook-secret}
          ports:
            - {name: customers, containerPort: 8080}
            - {name: control, containerPort: 8081}
          # A start can wait for a repair of Redis.
          startupProbe:
            httpGet: {path: /healthz, port: control}
            periodSeconds: 2
            failureThreshold: 150
          # This fails for the node's own reasons, and not while a store is away.
          readinessProbe:
            httpGet: {path: /readyz, port: control}
            periodSeconds: 3
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: control}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: journal, mountPath: /var/lib/tollgate}
            - {name: catalog, mountPath: /etc/tollgate, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/tollgate, readOnly: true}
      volumes:
        - name: catalog
          configMap: {name: tollgate-catalog}
        - name: secrets
          secret: {secretName: tollgate, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        # Room beyond --journal-limit, for what is journaled past it.
        resources: {requests: {storage: 8Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tollgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tollgate}
