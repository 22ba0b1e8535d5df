#!/usr/bin/env bash
# The offline phase on 5 groups of 32 ranks, then the online phase. An example: it has not been run on a cluster.
# Usage: sbatch scripts/slurm.sbatch MESH WIND
#SBATCH --job-name=hdsa-fe
#SBATCH --nodes=5
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

# Load your site's modules here, and activate an environment that has Firedrake, slepc4py and hdsa-fe.
source "${FIREDRAKE_ENVIRONMENT:?set this to the virtual environment}/bin/activate"
out=${SCRATCH:-$PWD}/hdsa-fe # every node must see it
solvers=(-full_ksp_type gmres -full_pc_type bjacobi -full_ksp_rtol 1e-9 -prior_ksp_type cg -prior_pc_type gamg)

# A job that is requeued finds its finished runs in the folder.
srun hdsa-fe train contaminant --mesh "$1" --groups 5 --out "$out" "${solvers[@]}"
srun hdsa-fe solve "$out" --wind "$2" --no-report "${solvers[@]}"
