# Start the same command on each node, with torchrun or srun.
defaults:
  - ddp

num_nodes: ${oc.decode:${oc.env:GROUP_WORLD_SIZE,${oc.env:SLURM_NNODES,2}}}
