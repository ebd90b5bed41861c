seed_everything: 0
model:
  pretrained: false  # true fine-tunes the package's weights
  transform: wavelets  # or stft
  learning_rate: 0.004
  loudness_weight: 1.0
data:
  clean: data/speech/train
  noise: data/esc10/noise
  events: data/esc10/events
  made_up_noise: 0.5
  batch_seconds: 6.0
  epoch_size: 500
trainer:
  max_epochs: 16
  gradient_clip_val: 5.0
  reload_dataloaders_every_n_epochs: 1
  default_root_dir: outputs/suppress
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        save_last: true
