apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders-mcp
spec:
  replicas: 2
  selector:
    matchLabels: {app: orders-mcp}
  template:
    metadata:
      labels: {app: orders-mcp}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 25 # 5 for preStop, and 15 at most for the server to stop
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mcp
          image: orders-mcp:0.1.0
          ports:
            - {name: http, containerPort: 8000}
            - {name: metrics, containerPort: 9464}
          env:
            - {name: MCP_URL, value: "https://mcp.example.com/mcp"}
            - {name: ACME_ISSUER, value: "https://sso.acme.example"}
            - name: REDIS_URL
              valueFrom:
                secretKeyRef: {name: orders-mcp, key: redis-url}
          volumeMounts:
            # Mount the whole folder. Kubernetes never updates a file that is mounted by subPath.
            - {name: policies, mountPath: /app/cedar, readOnly: true}
            - {name: tmp, mountPath: /tmp}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            preStop: # requests go on arriving until the Service has dropped this pod
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: policies
          configMap: {name: orders-mcp-policies}
        - name: tmp
          emptyDir: {}
---
# The metrics port asks for no token, so the Service leaves it out.
apiVersion: v1
kind: Service
metadata:
  name: orders-mcp
spec:
  selector: {app: orders-mcp}
  ports:
    - {name: http, port: 80, targetPort: http}
