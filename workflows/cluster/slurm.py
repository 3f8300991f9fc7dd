"""The job of `workflows.cluster.job`, on workers that dask-jobqueue asks SLURM for.

    python -m workflows.cluster.slurm --interface ib0 --workers 16 --queue batch \\
        --train 'train/*.parquet' --new new.csv --target label -o results

Dask's ports have no authentication, so name an interface of the cluster's private network.
"""

import dask_jobqueue

from workflows.cluster.job import job_parser, run

if __name__ == "__main__":
    parser = job_parser(__doc__)
    add = parser.add_argument
    add("--interface", required=True, help="such as ib0, or lo on a single machine")
    add("--workers", type=int, default=2, help="one SLURM job each")
    add("--cores", type=int, default=1, help="of each worker")
    add("--memory", default="2GiB", help="of each worker")
    add("--walltime", default="04:00:00")
    add("--queue")
    add("--account")
    options = parser.parse_args()
    with dask_jobqueue.SLURMCluster(
        n_workers=options.workers,
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        worker_extra_args=["--no-dashboard"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        run(cluster, options)
