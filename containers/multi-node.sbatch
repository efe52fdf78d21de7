#!/bin/bash
# One rank for each GPU, over several nodes. The data must be on a file system that all of them see.
#   sbatch containers/multi-node.sbatch data/ --formula "y ~ x" --family binomial --save model.fit
#SBATCH --job-name=gpuirls
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=00:30:00
#SBATCH --requeue
set -eu

# The image's MPICH gets its ranks from Slurm's PMI-2. Every rank sees its node's GPUs, and picks its own.
srun --mpi=pmi2 --kill-on-bad-exit apptainer run --nv --sharens "${IMAGE:-gpuirls-cuda.sif}" fit "$@" \
    --device cuda --timeout 600 --checkpoint "gpuirls-$SLURM_JOB_ID.checkpoint"
