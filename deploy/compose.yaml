# A scheduler and workers that know each other, and their clients, by mutual TLS. In this folder:
#
#   mcfarm certificates tls
#   MCFARM_USER=$(id -u):$(id -g) docker compose up --build --scale worker=4
#   mcfarm run JOB.toml --scheduler tls://127.0.0.1:8786 --tls tls
#
# The containers run as you, because only you can read the keys.
name: mcfarm

x-node: &node
  image: mcfarm:0.1.0
  build: { context: .., dockerfile: deploy/Dockerfile }
  user: ${MCFARM_USER:?set it to your user and group, such as 1000:1000}
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "true"
    DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES: "10"
  cap_drop: [ALL]
  init: true
  restart: on-failure

services:
  scheduler:
    <<: *node
    command: >-
      dask scheduler --protocol=tls --port=8786 --no-dashboard --dashboard-address=127.0.0.1:0
      --tls-ca-file=/run/secrets/ca.pem
      --tls-cert=/run/secrets/scheduler.pem --tls-key=/run/secrets/scheduler.key
    secrets: [ca.pem, scheduler.pem, scheduler.key]
    ports: ["127.0.0.1:8786:8786"]

  worker:
    <<: *node
    command: >-
      dask worker tls://scheduler:8786 --protocol=tls --nthreads=1 --memory-limit=2GB
      --no-dashboard --dashboard-address=127.0.0.1:0
      --tls-ca-file=/run/secrets/ca.pem
      --tls-cert=/run/secrets/worker.pem --tls-key=/run/secrets/worker.key
    secrets: [ca.pem, worker.pem, worker.key]
    depends_on: [scheduler]

secrets:
  ca.pem: { file: tls/ca.pem }
  scheduler.pem: { file: tls/scheduler.pem }
  scheduler.key: { file: tls/scheduler.key }
  worker.pem: { file: tls/worker.pem }
  worker.key: { file: tls/worker.key }
