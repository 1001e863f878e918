#!/usr/bin/env python3
"""Submit a plan, an array of work and a reduce to AWS Batch, each waiting for the one before.

Arguments that are not listed here go to `pse-dask plan`: INPUT..., and any of its flags.
"""

import argparse
import shlex
import sys
from typing import Any

import boto3
from botocore.exceptions import BotoCoreError, ClientError

# Under the 2 GiB for each CPU of the smallest machines, of which the system keeps some.
MEBIBYTES_FOR_EACH_CPU = 1792
MOST_TASKS = 10_000


def parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", required=True, metavar="STORE", help="an s3:// URL")
    parser.add_argument("--stack", default="pse-dask", help="its name (default: pse-dask)")
    parser.add_argument("--tasks", type=int, default=16, help="in the array (default: 16)")
    parser.add_argument("--cpus", type=int, default=8, help="for each task (default: 8)")
    parser.add_argument("--work-flags", type=shlex.split, default=[], help="for `pse-dask work`")
    options, plan_arguments = parser.parse_known_args()
    if not plan_arguments:
        parser.error("give at least one INPUT")
    if not options.out.startswith("s3://"):
        parser.error("--out must be an s3:// URL, because a job's own disk ends with the job")
    if not 2 <= options.tasks <= MOST_TASKS:
        parser.error(f"AWS Batch arrays have 2 to {MOST_TASKS:,} tasks, not {options.tasks}")
    if options.cpus < 1:
        parser.error("--cpus must be above 0")
    return options, plan_arguments


def submit_steps(options: argparse.Namespace, plan_arguments: list[str]) -> None:
    batch = boto3.client("batch")
    store, tasks, cpus = options.out, options.tasks, options.cpus

    def submit(step: str, *arguments: object, cpus: int = 1, **request: Any) -> dict[str, str]:
        job = batch.submit_job(
            jobName=f"pse-dask-{step}",
            jobQueue=options.stack,
            jobDefinition=options.stack,
            containerOverrides={
                "command": ["pse-dask", step, *map(str, arguments)],
                "resourceRequirements": [
                    {"type": "VCPU", "value": str(cpus)},
                    {"type": "MEMORY", "value": str(cpus * MEBIBYTES_FOR_EACH_CPU)},
                ],
            },
            **request,
        )
        print(step, job["jobId"])
        return {"jobId": job["jobId"]}

    plan = submit("plan", *plan_arguments, "--out", store, "--workers", tasks * cpus)
    # On EC2, Batch limits CPU by shares, so a task sees the whole machine and has to be told.
    flags = ["--task-count", tasks, "--workers", cpus, *options.work_flags]
    work = submit(
        "work", store, *flags, cpus=cpus, arrayProperties={"size": tasks}, dependsOn=[plan]
    )
    submit("reduce", store, dependsOn=[work])


if __name__ == "__main__":
    try:
        submit_steps(*parse_arguments())
    except (BotoCoreError, ClientError) as error:
        sys.exit(f"error: {error}")
