#!/bin/bash
# Submit a plan, arrays of work and a reduce, each step waiting for the one before.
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

# An array's ids must lie below MaxArraySize, and a site may also cap its tasks.
config=$(scontrol show config 2>/dev/null) || true
most=1000
[[ $config =~ MaxArraySize\ *=\ *([0-9]+) ]] && most=$((BASH_REMATCH[1] - 1))
[[ $config =~ max_array_tasks=([0-9]+) ]] && most=$((BASH_REMATCH[1] < most ? BASH_REMATCH[1] : most))
if ((most < 1)); then
    echo "this SLURM allows no job arrays (MaxArraySize); use jobqueue.py" >&2
    exit 1
fi

submit() {
    # --parsable prints "id" or "id;cluster".
    sbatch --parsable --kill-on-invalid-dep=yes "$@" | cut -d ';' -f 1
}

plan=$(submit --job-name=pse-dask-plan --output=%x-%j.log \
    "$job" pse-dask plan "$@" --out "$store" --workers $((tasks * cpus)))
echo "plan $plan"

# Each array is told how many tasks came before it, so that all share one numbering.
# shellcheck disable=SC2016 # the task expands it
numbered='exec "$@" --task-index $(($0 + SLURM_ARRAY_TASK_ID - 1))'
arrays=
for ((before = 0; before < tasks; before += most)); do
    size=$((tasks - before < most ? tasks - before : most))
    work=$(submit --job-name=pse-dask-work --output=%x-%A-%a.log \
        --dependency="afterok:$plan" --array="1-$size" --cpus-per-task="$cpus" \
        "$job" bash -c "$numbered" "$before" \
        pse-dask work "$store" --task-count "$tasks" ${work_flags[@]+"${work_flags[@]}"})
    echo "work $work"
    arrays+=:$work
done

# afterany, so that when a task fails, reduce still runs and says what is missing.
reduce=$(submit --job-name=pse-dask-reduce --output=%x-%j.log \
    --dependency="afterok:$plan,afterany$arrays" \
    "$job" pse-dask reduce "$store")
echo "reduce $reduce"
