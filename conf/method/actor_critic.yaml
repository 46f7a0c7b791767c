_target_: torch_fbsde.methods.ActorCritic
