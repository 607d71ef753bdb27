# No fit: score and forecast with a model from an earlier run.
name: saved
path: null # the run's folder, its model.safetensors or its checkpoint.ckpt
skip_first: null
