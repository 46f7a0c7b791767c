# What each job of a submitit sweep asks for.
timeout_min: 60
cpus_per_task: 2
mem_gb: 8
