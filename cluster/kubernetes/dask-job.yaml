# For the Dask operator, which starts this cluster, runs the job, and deletes the cluster.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: pse-dask
spec:
  job:
    spec:
      # OnFailure would repeat exit code 3 for ever, and keep the workers running.
      restartPolicy: Never
      <<: &pod
        serviceAccountName: pse-dask
        securityContext:
          runAsNonRoot: true
          seccompProfile: {type: RuntimeDefault}
        volumes: [{name: tmp, emptyDir: {}}]
      containers:
        - name: job
          <<: &container
            # The scheduler needs pse-dask too, so all three share one image.
            image: registry.example.com/pse-dask:latest
            envFrom:
              - configMapRef: {name: pse-dask}
              - secretRef: {name: pse-dask, optional: true}
            securityContext:
              readOnlyRootFilesystem: true
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
            volumeMounts: [{name: tmp, mountPath: /tmp}]
          command: [pse-dask, run, $(INPUT), --out, $(STORE), --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          env:
            # The operator starts this pod without waiting for the scheduler's.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          resources: &small
            limits: {cpu: "1", memory: 2Gi}

  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          <<: *pod
          containers:
            - name: worker
              <<: *container
              # Each thread computes in a process of its own.
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4"]
              resources:
                limits: {cpu: "4", memory: 8Gi}
      scheduler:
        spec:
          <<: *pod
          containers:
            - name: scheduler
              <<: *container
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources: *small
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: pse-dask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
# Whoever reaches a Dask scheduler or worker can run any code on it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pse-dask
spec:
  podSelector: &this-job
    matchLabels: {dask.org/cluster-name: pse-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *this-job
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
