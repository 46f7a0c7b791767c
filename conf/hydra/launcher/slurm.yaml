# One Slurm job per run of a sweep. Set hydra.launcher.partition for your cluster.
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 2
mem_gb: 8
