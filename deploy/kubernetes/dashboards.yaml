# For the page: kubectl port-forward service/kiloslot-dashboard 18080
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kiloslot-dashboard
spec:
  replicas: 2
  selector:
    matchLabels: { app: kiloslot-dashboard }
  template:
    metadata:
      labels: { app: kiloslot-dashboard }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: kiloslot-dashboard }
      containers:
        - name: dashboard
          image: kiloslot
          envFrom:
            - configMapRef: { name: kiloslot }
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: KILOSLOT_DASHBOARD_PASSWORD
              valueFrom:
                secretKeyRef: { name: kiloslot, key: dashboard-password }
          args:
            - dashboard
            - --listen=0.0.0.0:18080
            - --announce=$(POD_IP):18080
            - --config=/etc/kiloslot/dashboard.toml
            - --groups=2
          ports:
            - { name: http, containerPort: 18080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
          volumeMounts:
            - { name: config, mountPath: /etc/kiloslot }
      volumes:
        - name: config
          configMap: { name: kiloslot-dashboard }
---
apiVersion: v1
kind: Service
metadata:
  name: kiloslot-dashboard
spec:
  selector: { app: kiloslot-dashboard }
  ports:
    - { name: http, port: 18080 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kiloslot-dashboard
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: kiloslot-dashboard }
