#!/bin/bash
# Submit a plan, an array of work and a reduce, each waiting for the one before.
set -euo pipefail

if (($# < 2)) || [[ $1 == -* ]]; then
    echo "usage: [TASKS=16] [CPUS=8] [WORK_FLAGS=...] $0 STORE INPUT... [flags of plan]" >&2
    exit 2
fi
store=$1
shift
tasks=${TASKS:-16}
cpus=${CPUS:-8}
read -ra work_flags <<<"${WORK_FLAGS:-}"
if ! [[ $tasks =~ ^[1-9][0-9]*$ && $cpus =~ ^[1-9][0-9]*$ ]]; then
    echo "TASKS and CPUS must be whole numbers above 0, not $tasks and $cpus" >&2
    exit 2
fi
job=$(dirname "$0")/job.sbatch

submit() {
    # --parsable prints "id" or "id;cluster".
    sbatch --parsable --kill-on-invalid-dep=yes "$@" | cut -d ';' -f 1
}

plan=$(submit --job-name=pse-dask-plan --output=%x-%j.log \
    "$job" pse-dask plan "$@" --out "$store" --workers $((tasks * cpus)))

work=$(submit --job-name=pse-dask-work --output=%x-%A-%a.log \
    --dependency="afterok:$plan" --array="1-$tasks" --cpus-per-task="$cpus" \
    "$job" pse-dask work "$store" ${work_flags[@]+"${work_flags[@]}"})

# afterany, so that when a task fails, reduce still runs and says what is missing.
reduce=$(submit --job-name=pse-dask-reduce --output=%x-%j.log \
    --dependency="afterok:$plan,afterany:$work" \
    "$job" pse-dask reduce "$store")

printf '%s %s\n' plan "$plan" work "$work" reduce "$reduce"
