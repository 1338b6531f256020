#!/usr/bin/env bash
# Runs a whole job inside one allocation, over TLS. In the activated environment, and from a folder
# that all nodes share:
#
#   sbatch --ntasks=200 --time=8:00:00 deploy/slurm.sbatch run JOB.toml --out results
#
# Each task is a worker. A job that is requeued or submitted again resumes from its checkpoint.
# MCFARM_INTERFACE names the network interface, such as ib0.
#SBATCH --job-name=mcfarm
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --requeue
set -euo pipefail

private=$(mktemp -d "$PWD/.mcfarm-XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$private"' EXIT
mcfarm certificates "$private/tls"

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=true
export DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=10
shared=(
  --protocol=tls "--tls-ca-file=$private/tls/ca.pem" "--scheduler-file=$private/scheduler.json"
  --no-dashboard --dashboard-address=127.0.0.1:0 ${MCFARM_INTERFACE:+"--interface=$MCFARM_INTERFACE"}
)

dask scheduler "${shared[@]}" --port=0 \
  "--tls-cert=$private/tls/scheduler.pem" "--tls-key=$private/tls/scheduler.key" &
srun --kill-on-bad-exit=0 dask worker "${shared[@]}" --nthreads=1 \
  "--memory-limit=${SLURM_MEM_PER_CPU:-2048}MiB" \
  "--tls-cert=$private/tls/worker.pem" "--tls-key=$private/tls/worker.key" &
for _ in {1..120}; do [[ -s $private/scheduler.json ]] || sleep 1; done

mcfarm "$@" --scheduler "$private/scheduler.json" --tls "$private/tls" --wait 300
