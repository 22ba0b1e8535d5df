#!/usr/bin/env bash
# Three ways to use an allocation. Submit it from the checkout: sbatch scripts/slurm.sbatch [UNKNOWNS]
#SBATCH --job-name=hdsa-fe
#SBATCH --nodes=5
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

# Load your site's modules here, and activate an environment that has Firedrake, slepc4py and hdsa-fe.
source "${FIREDRAKE_ENVIRONMENT:?set this to the virtual environment}/bin/activate"
out=${SCRATCH:-$PWD}/hdsa-fe # every node must see it
mpi=--mpi=pmix               # srun --mpi=list shows your site's

# One large model on all ranks.
srun "$mpi" python problems/reservoir_3d.py "$out/reservoir" "${1:-4000000}"

# A small one, with a training run on each node. A job that is requeued finds its finished runs in the folder.
srun "$mpi" python -m hdsa_fe train contaminant --groups "$SLURM_JOB_NUM_NODES" --out "$out/contaminant"
srun "$mpi" --nodes=1 --ntasks=1 python -m hdsa_fe solve "$out/contaminant" --no-report

# An outside MPI program. hdsa-fe itself is not launched, and starts two job steps at a time, each on half the ranks.
python problems/outside_simulator.py "$out/rod" srun "$mpi" --exact --ntasks=$((SLURM_NTASKS / 2))
