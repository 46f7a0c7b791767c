defaults:
  - _self_
  - method: null
  - system: pendulum
  - basis: auto
  - regressor: lstsq
  - trainer: default
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

format_version: 2
seed: 0
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
resume: false
overwrite: false
figures: true

# Any option of fb.solve, as in solver.paths=2000. Those left out are chosen from the problem.
solver: {}

hydra:
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  help:
    template: |
      torch-fbsde learns a feedback controller that is optimal under noise, or solves a general
      forward-backward SDE. It writes the result, metrics, figures, checkpoints and TensorBoard
      events into output_dir.

        torch-fbsde system=pendulum
        torch-fbsde system=cartpole system.pole_mass=0.2 solver.paths=256 output_dir=runs/heavy
        torch-fbsde system=pendulum method=girsanov method.paths=2000
        torch-fbsde --config-dir my_folder system=my_system
        torch-fbsde --multirun hydra/launcher=joblib seed=0,1,2

      Choices (group=name):

      $APP_CONFIG_GROUPS
      Settings (key=value). system.*, method.*, basis.* and regressor.* take the arguments of their
      _target_, solver.* those of torch_fbsde.solve, and trainer.* those of Lightning's Trainer.

      $CONFIG
      --hydra-help lists Hydra's own flags.
