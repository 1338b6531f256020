# Written by tools/write_manifests.py. It needs the dask operator, and the image of
# deploy/Dockerfile under a name that your nodes can pull.
#
#   mcfarm certificates tls
#   kubectl create secret generic mcfarm-job --from-file=tls
#   kubectl apply -f job.yaml
#
# The claim mcfarm-data holds the job's folder, and receives its results. After a failure,
# kubectl delete -f job.yaml and apply it again: the job resumes from its checkpoint there.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata: {name: mcfarm-job}
spec:
  job:
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
      - name: client
        image: mcfarm:0.1.0
        command: [mcfarm, run, /data/job.toml, --out=/data/results, --wait=600, --scheduler=$(DASK_SCHEDULER_ADDRESS),
          --tls=/etc/mcfarm/tls]
        env:
        - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: 'true'}
        - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: '10'}
        - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: '["distributed.http.health"]'}
        - {name: DASK_SCHEDULER_ADDRESS, value: 'tls://mcfarm-job-scheduler:8786'}
        resources:
          requests: {cpu: '1', memory: '4000000000'}
          limits: {memory: '4000000000'}
        securityContext:
          allowPrivilegeEscalation: false
          capabilities:
            drop: [ALL]
        volumeMounts:
        - {name: tls, mountPath: /etc/mcfarm/tls, readOnly: true}
        - {name: data, mountPath: /data}
      volumes:
      - name: tls
        secret:
          secretName: mcfarm-job
          defaultMode: 288
          items:
          - {key: ca.pem, path: ca.pem}
          - {key: client.pem, path: client.pem}
          - {key: client.key, path: client.key}
      - name: data
        persistentVolumeClaim: {claimName: mcfarm-data}
      restartPolicy: Never
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
          containers:
          - name: scheduler
            image: mcfarm:0.1.0
            command: [dask, scheduler, --protocol=tls, --tls-ca-file=/etc/mcfarm/tls/ca.pem, --tls-cert=/etc/mcfarm/tls/scheduler.pem,
              --tls-key=/etc/mcfarm/tls/scheduler.key, --no-dashboard, --port=8786, '--dashboard-address=:8787']
            env:
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: 'true'}
            - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: '10'}
            - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: '["distributed.http.health"]'}
            - {name: DASK_SCHEDULER_ADDRESS, value: 'tls://mcfarm-job-scheduler:8786'}
            resources:
              requests: {cpu: '1', memory: '4000000000'}
              limits: {memory: '4000000000'}
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop: [ALL]
            volumeMounts:
            - {name: tls, mountPath: /etc/mcfarm/tls, readOnly: true}
            ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
            readinessProbe:
              httpGet: {port: http-dashboard, path: /health}
          volumes:
          - name: tls
            secret:
              secretName: mcfarm-job
              defaultMode: 288
              items:
              - {key: ca.pem, path: ca.pem}
              - {key: scheduler.pem, path: scheduler.pem}
              - {key: scheduler.key, path: scheduler.key}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: mcfarm-job, dask.org/component: scheduler}
          ports:
          - {name: tcp-comm, port: 8786, protocol: TCP, targetPort: tcp-comm}
          - {name: http-dashboard, port: 8787, protocol: TCP, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
          containers:
          - name: worker
            image: mcfarm:0.1.0
            command: [dask, worker, --protocol=tls, --tls-ca-file=/etc/mcfarm/tls/ca.pem, --tls-cert=/etc/mcfarm/tls/worker.pem,
              --tls-key=/etc/mcfarm/tls/worker.key, --no-dashboard, --name=$(DASK_WORKER_NAME), --nthreads=1,
              --memory-limit=2GB, '--dashboard-address=127.0.0.1:0']
            env:
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: 'true'}
            - {name: DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES, value: '10'}
            - {name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES, value: '["distributed.http.health"]'}
            - {name: DASK_SCHEDULER_ADDRESS, value: 'tls://mcfarm-job-scheduler:8786'}
            resources:
              requests: {cpu: '1', memory: '2000000000'}
              limits: {memory: '2000000000'}
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop: [ALL]
            volumeMounts:
            - {name: tls, mountPath: /etc/mcfarm/tls, readOnly: true}
          volumes:
          - name: tls
            secret:
              secretName: mcfarm-job
              defaultMode: 288
              items:
              - {key: ca.pem, path: ca.pem}
              - {key: worker.pem, path: worker.pem}
              - {key: worker.key, path: worker.key}
