# Arguments of the Lightning Trainer. Add any other with a plus: +trainer.max_time=00:01:00:00
accelerator: cpu
devices: 1 # above 1, a process for each shares the fit
num_nodes: 1
max_epochs: -1 # the model's own max_iter and convergence test end the fit
enable_progress_bar: true
