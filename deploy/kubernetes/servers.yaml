# Pods 0 and 1 are group 1, pods 2 and 3 are group 2, and so on. To add a group, add two replicas and rebalance.
# Before taking two away, drain and remove the last group.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kiloslot-server
spec:
  replicas: 4
  serviceName: kiloslot-server
  # A group whose servers all restarted waits for all of them, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: kiloslot-server }
  template:
    metadata:
      labels: { app: kiloslot-server }
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 300
      securityContext: { runAsNonRoot: true, fsGroup: 999 }
      # This evens out the zones, but does not promise that a group's two pods land in different ones.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: { app: kiloslot-server }
      containers:
        - name: server
          image: kiloslot
          command:
            - sh
            - -c
            - >-
              exec kiloslot server --coordinator "$KILOSLOT_COORDINATOR" --group "`expr ${HOSTNAME##*-} / 2 + 1`"
              --bind 0.0.0.0 --replica-announce-ip "$POD_IP" --http-port 7101 --dir /data --appendonly yes
              --maxmemory 3gb
          envFrom:
            - configMapRef: { name: kiloslot }
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: KILOSLOT_REQUIREPASS
              valueFrom:
                secretKeyRef: { name: kiloslot, key: password }
          ports:
            - { name: redis, containerPort: 6379 }
            - { name: http, containerPort: 7101 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          # A replica is ready once it is in sync, so a rolling update never takes a group's last good copy.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { memory: 4Gi }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 16Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: kiloslot-server
spec:
  clusterIP: None
  selector: { app: kiloslot-server }
  ports:
    - { name: http, port: 7101 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kiloslot-server
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: kiloslot-server }
