# Its arguments are listed in docs/systems.md. Set them as system.NAME=VALUE.
_target_: torch_fbsde.systems.crashes
