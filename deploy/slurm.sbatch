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

# Not flags, because dask scheduler refuses those together with --interface.
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=true
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/tls/ca.pem
export DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=$private/tls/scheduler.pem
export DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY=$private/tls/scheduler.key
export DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT=$private/tls/worker.pem
export DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY=$private/tls/worker.key
export DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=10
shared=(--protocol=tls --no-dashboard --dashboard-address=127.0.0.1:0)
shared+=("--scheduler-file=$private/scheduler.json")
shared+=(${MCFARM_INTERFACE:+"--interface=$MCFARM_INTERFACE"})

dask scheduler "${shared[@]}" --port=0 &
srun --kill-on-bad-exit=0 dask worker "${shared[@]}" --nthreads=1 \
  "--memory-limit=${SLURM_MEM_PER_CPU:-2048}MiB" &
for _ in {1..120}; do [[ -s $private/scheduler.json ]] || ! kill -0 %1 2>/dev/null || sleep 1; done

mcfarm "$@" --scheduler "$private/scheduler.json" --tls "$private/tls" --wait 300
