# Point your Ingress or Gateway at this Service, and at no other.
apiVersion: v1
kind: Service
metadata:
  name: tollgate
spec:
  selector: {app.kubernetes.io/name: tollgate}
  ports:
    - {name: customers, port: 80, targetPort: customers}
---
# The control API and the console, for your app and for port-forward.
apiVersion: v1
kind: Service
metadata:
  name: tollgate-control
spec:
  selector: {app.kubernetes.io/name: tollgate}
  ports:
    - {name: control, port: 8081, targetPort: control}
---
# Every node by its own address. Prometheus must also see those that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: tollgate-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: tollgate}
  ports:
    - {name: control, port: 8081, targetPort: control}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tollgate
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: tollgate}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: customers}]
    - ports: [{port: control}]
      from:
        - namespaceSelector:
            matchLabels: {tollgate-control: allowed}
