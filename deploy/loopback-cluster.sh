#!/usr/bin/env bash
# Start a scheduler and worker processes that outlive any one notebook. Stop them with Ctrl-C.
#
#   deploy/loopback-cluster.sh SCHEDULER_FILE [WORKERS]
#
# Connect with distributed.Client(scheduler_file=...). Whoever reaches a scheduler can run code on
# it, so everything listens on loopback; other users of this machine can still connect.
set -euo pipefail

file=${1:?usage: $0 SCHEDULER_FILE [WORKERS]}
listen=(--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --scheduler-file "$file")

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
dask scheduler "${listen[@]}" --port 0 &
dask worker "${listen[@]}" --nworkers "${2:-$(getconf _NPROCESSORS_ONLN)}" --nthreads 1 &
wait
