# Needs the secret `join`; docs/deployment.md gives the command.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: agent
  namespace: ipcaudit
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ipcaudit-agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ipcaudit-agent
    spec:
      hostIPC: true
      hostPID: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: ipcaudit:0.1.0
          command: [ipcaudit-agent, run, --state-dir=/var/lib/ipcaudit-agent]
          env:
            - name: IPCAUDIT_HOST
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: IPCAUDIT_JOIN
              valueFrom:
                secretKeyRef: {name: join, key: token}
          resources:
            requests: {cpu: 5m, memory: 16Mi}
          securityContext:
            # Kubernetes gives added capabilities to uid 0 only.
            runAsUser: 0
            allowPrivilegeEscalation: true
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [SYS_PTRACE, DAC_READ_SEARCH, IPC_OWNER, SYS_ADMIN]
            # The default profiles forbid inspecting processes outside the container.
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ipcaudit-agent}
      volumes:
        # The node keeps its identity and its spool when the pod is replaced.
        - name: state
          hostPath: {path: /var/lib/ipcaudit-agent, type: DirectoryOrCreate}
