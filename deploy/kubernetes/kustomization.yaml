# Three nodes, on a Redis and a ClickHouse that you run. docs/install.md makes the namespace and the Secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tollgate
resources: [nodes.yaml, network.yaml]

images:
  - {name: tollgate, newName: registry.example.com/tollgate, newTag: 1.0.0}

# Its name follows its content, so a new catalog rolls out like a new image, and one with a mistake stops at the first node.
configMapGenerator:
  - {name: tollgate-catalog, files: [tollgate.yaml]}
