accelerator: auto # CUDA if there is one, else the CPU
devices: 1 # processes on this machine; auto is one for each GPU, or two on the CPU
checkpoint_seconds: 30
log_every_n_steps: 1
progress: true
