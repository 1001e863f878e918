# Three Jobs, to be applied one after another: kubectl apply -f indexed-job.yaml -l step=plan
apiVersion: v1
kind: List
items:
  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: pse-dask-plan
      labels: {step: plan}
    spec:
      podFailurePolicy: &failure-policy
        rules:
          # Preemption and eviction use up no retry.
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
          # Wrong usage, and too many failed images: another try would end the same.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        spec:
          <<: &pod
            restartPolicy: Never
            serviceAccountName: pse-dask
            securityContext:
              runAsNonRoot: true
              seccompProfile: {type: RuntimeDefault}
            volumes: [{name: tmp, emptyDir: {}}]
          containers:
            - <<: &container
                name: pse-dask
                image: registry.example.com/pse-dask:latest
                envFrom:
                  - configMapRef: {name: pse-dask}
                  - secretRef: {name: pse-dask, optional: true}
                securityContext:
                  readOnlyRootFilesystem: true
                  allowPrivilegeEscalation: false
                  capabilities: {drop: [ALL]}
                volumeMounts: [{name: tmp, mountPath: /tmp}]
              # --workers is completions times CPUs below. It only guides the shard size.
              command: [pse-dask, plan, $(INPUT), --out, $(STORE), --workers, "64"]
              resources: &small
                limits: {cpu: "1", memory: 2Gi}

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: pse-dask-work
      labels: {step: work}
    spec:
      completionMode: Indexed
      completions: &tasks 16
      parallelism: *tasks
      backoffLimitPerIndex: 4
      podFailurePolicy: *failure-policy
      template:
        spec:
          <<: *pod
          containers:
            - <<: *container
              # A pod is told its index but not the count, so repeat `completions` here.
              command: [pse-dask, work, $(STORE), --task-count, "16"]
              resources:
                limits: {cpu: "4", memory: 8Gi}  # a worker starts for each CPU

  - apiVersion: batch/v1
    kind: Job
    metadata:
      name: pse-dask-reduce
      labels: {step: reduce}
    spec:
      podFailurePolicy: *failure-policy
      template:
        spec:
          <<: *pod
          containers:
            - <<: *container
              command: [pse-dask, reduce, $(STORE)]
              resources: *small
