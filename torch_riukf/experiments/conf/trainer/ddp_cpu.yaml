# Two processes on the CPU of this machine.
defaults:
  - default

strategy: ddp
accelerator: cpu
devices: 2
