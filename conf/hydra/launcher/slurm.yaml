# One Slurm job per run of a sweep. Set hydra.launcher.partition for your cluster.
defaults:
  - submitit_slurm
  - resources
