seed_everything: 0
model:
  method: mask  # or shrinkage, or stft
  omega0: 2.0
  n_scales: 20
  stft_window: 64
  channels: 32
  learning_rate: 0.005
  network: attention
  muon: true
  ceiling: 30.0
  either_sign: true
data:
  root: data
  batch_size: 16
  epoch_size: 2048
  fold: 0
  varied: true
trainer:
  max_epochs: 24
  gradient_clip_val: 5.0
  default_root_dir: outputs/denoise
  log_every_n_steps: 32
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_last: true
