#!/bin/bash
# Each job that array.sh submits runs this script. Put your site's settings here.
#SBATCH --time=04:00:00
#SBATCH --mem-per-cpu=2G
#SBATCH --requeue
#SBATCH --open-mode=append
##SBATCH --partition=
##SBATCH --account=

# Jobs inherit the environment that submitted them. Otherwise load it here, for example:
# source ~/venvs/pse-dask/bin/activate

exec "$@"
