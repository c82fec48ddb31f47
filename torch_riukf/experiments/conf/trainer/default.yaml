# Any other argument of Lightning's Trainer can be added, as in trainer.min_epochs=5.
max_epochs: 100
max_steps: null
accelerator: null
devices: null
num_nodes: null
strategy: null
precision: null
accumulate_grad_batches: null
check_val_every_n_epoch: null
limit_train_batches: null
enable_progress_bar: null
