#!/bin/bash
# One process drives every GPU of one node. No MPI is involved.
#   sbatch containers/one-node.sbatch data/ --formula "y ~ x" --family binomial --save model.fit
#SBATCH --job-name=gpuirls
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=00:30:00
#SBATCH --requeue
set -eu

# A requeued job keeps its number, and so resumes from its checkpoint.
srun apptainer run --nv "${IMAGE:-gpuirls-cuda.sif}" fit "$@" --device cuda --checkpoint "gpuirls-$SLURM_JOB_ID.checkpoint"
