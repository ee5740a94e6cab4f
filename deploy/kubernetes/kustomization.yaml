# Needs an etcd, the image, and a secret:
#   kubectl create secret generic kiloslot --from-literal=password=... --from-literal=dashboard-password=...
#   kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [servers.yaml, proxies.yaml, dashboards.yaml]

images:
  - { name: kiloslot, newName: registry.example.org/kiloslot, newTag: 0.1.0 }

configMapGenerator:
  - name: kiloslot
    literals:
      - KILOSLOT_COORDINATOR=etcd://etcd:2379
  - name: kiloslot-dashboard
    literals:
      - dashboard.toml=allowed-hosts = ["kiloslot-dashboard"]
