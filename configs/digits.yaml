seed_everything: 0
model:
  front_end: fixed  # or learned, or mel
  omega0: 12.0
  channels: 64
  learning_rate: 0.005
  filter_rate: 0.003
  frame_weight: 0.01
data:
  root: data
  batch_size: 32
  test_speaker: null
trainer:
  max_epochs: 15
  default_root_dir: outputs/digits
  log_every_n_steps: 25
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_last: true
