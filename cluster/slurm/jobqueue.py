#!/usr/bin/env python3
"""Start Dask workers as SLURM jobs, and compute on them with `pse-dask run`.

Arguments that are not listed here go to `run`: INPUT... --out STORE, and any of its flags.
"""

import argparse
import os

import dask.config
from dask_jobqueue import SLURMCluster
from distributed import Security

from pse_dask.cli import app

LOOPBACK = "127.0.0.1:0"


def parse_arguments() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--interface", required=True, help="the network to listen on, such as ib0")
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs (default: 4)")
    parser.add_argument("--cpus", type=int, default=8, help="CPUs in each job (default: 8)")
    parser.add_argument("--walltime", default="04:00:00", help="of each job (default: 04:00:00)")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    options, run_arguments = parser.parse_known_args()
    if min(options.jobs, options.cpus) < 1:
        parser.error("--jobs and --cpus must be above 0")
    return options, run_arguments


def main() -> None:
    options, run_arguments = parse_arguments()
    # Other users share this network, so only holders of a key made for this run may connect.
    security = Security.temporary()
    client_keys = {
        "distributed.comm.tls.ca-file": security.tls_ca_file,
        "distributed.comm.tls.client.cert": security.tls_client_cert,
        "distributed.comm.tls.client.key": security.tls_client_key,
    }
    with (
        SLURMCluster(
            job_name="pse-dask-worker",
            queue=options.partition,
            account=options.account,
            walltime=options.walltime,
            cores=options.cpus,
            processes=1,  # each of its threads computes in a process of its own
            memory=f"{2 * options.cpus}GiB",
            interface=options.interface,
            security=security,
            shared_temp_directory=os.getcwd(),  # for the key, which only its owner can read
            scheduler_options={"dashboard_address": LOOPBACK},
            worker_extra_args=["--dashboard-address", LOOPBACK],
            log_directory=".",
        ) as cluster,
        dask.config.set(client_keys),
    ):
        # Unlike `scale`, this replaces a job that is preempted or runs out of time.
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        app(["run", *run_arguments, "--scheduler", cluster.scheduler_address], prog_name="pse-dask")


if __name__ == "__main__":
    main()
