# One process for each GPU of this machine, or those that torchrun or SLURM has started.
defaults:
  - default

strategy: ddp
accelerator: auto
devices: auto
