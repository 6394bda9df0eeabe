# What `n2i reconstruct` trains on a measured volume, starting from the shipped weights "general" or "thin".
model:
  network:
    class_path: n2i.networks.VolumeUNet
    init_args: {channels: 32, blocks: 1, mirror: true}
  objective:
    class_path: n2i.objectives.HeldOutPatches
    init_args: {specks: 96}
  constrained: true
  nonnegative: false # phase contrast and calibration errors make real negative values
  augment: false # a sample's grain has a direction, which is worth learning
  symmetries: 2
  optimizer: muon
  learning_rate: 0.007
  warmup_steps: 10
data:
  split: "9:1"
  batch_size: 8
  patch: 32
trainer:
  max_steps: 1000
  precision: bf16-mixed
  log_every_n_steps: 20
