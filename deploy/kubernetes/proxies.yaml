# Clients connect to kiloslot:6379.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kiloslot-proxy
spec:
  replicas: 2
  selector:
    matchLabels: { app: kiloslot-proxy }
  template:
    metadata:
      labels: { app: kiloslot-proxy }
    spec:
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: topology.kubernetes.io/zone
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: kiloslot-proxy }
      containers:
        - name: proxy
          image: kiloslot
          envFrom:
            - configMapRef: { name: kiloslot }
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          args:
            - proxy
            - --listen=0.0.0.0:19000
            - --threads=2
            - --set=announce=$(POD_IP):19000
            - --set=http-listen=0.0.0.0:19100
          ports:
            - { name: redis, containerPort: 19000 }
            - { name: http, containerPort: 19100 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          # Time for the service to stop sending new connections.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: "2", memory: 512Mi }
---
apiVersion: v1
kind: Service
metadata:
  name: kiloslot
spec:
  selector: { app: kiloslot-proxy }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kiloslot-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: kiloslot-proxy }
