# Three servers, which clients reach as tenure-0.tenure:11211 and so on. Clients spread their keys by those names.
# First make the Secret of secret.yaml.example, and put your image's name below. docs/containers.md has more.
apiVersion: v1
kind: Service
metadata:
  name: tenure
  labels: { app.kubernetes.io/name: tenure }
spec:
  clusterIP: None
  # Some clients refuse to start if one server's name does not resolve.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: tenure }
  ports:
    - { name: memcached, port: 11211 }
    - { name: admin, port: 11280 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tenure
spec:
  serviceName: tenure
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: tenure }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tenure }
    spec:
      # Saving takes about 2 s for each GiB on a local disk. A server that is killed meanwhile starts empty.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 11211
        runAsGroup: 11211
        fsGroup: 11211
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: tenure
          image: tenure:0.3
          args: ["-m", "1024"]
          env:
            # A folder within the volume, so that the server owns it and can keep others out.
            - { name: TENURE_STATE_DIR, value: /var/lib/tenure/state }
            - { name: TENURE_ADMIN_LISTEN, value: "0.0.0.0:11280" }
            - { name: TENURE_ADMIN_TOKEN_FILE, value: /run/secrets/tenure/token }
            - { name: TENURE_LOG_FORMAT, value: json }
            # For commands: kubectl exec tenure-0 -- tenure status
            - name: TENURE_TOKEN
              valueFrom:
                secretKeyRef: { name: tenure-admin, key: token }
          ports:
            - { name: memcached, containerPort: 11211 }
            - { name: admin, containerPort: 11280 }
          # /healthz answers while a snapshot loads, so a slow start is not taken for a hang. /readyz does not.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            # There is a worker for each CPU of the limit. Memory: -m, 32 MiB of buffers, the program, and the 384 MiB
            # that compiling a policy may take.
            requests: { cpu: "2", memory: 1472Mi }
            limits: { cpu: "2", memory: 1472Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/tenure }
            - { name: token, mountPath: /run/secrets/tenure, readOnly: true }
      volumes:
        - name: token
          secret: { secretName: tenure-admin }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        # A snapshot of very small items takes up to twice the cache's memory.
        resources:
          requests: { storage: 3Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tenure
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: tenure }
