# The shipped weights "general": the volume network, on simulated scans of three-dimensional phantoms.
model:
  network:
    class_path: n2i.networks.VolumeUNet
    init_args: {channels: 32, blocks: 1}
  objective:
    class_path: n2i.objectives.HeldOutPatches
    init_args: {specks: 6}
  constrained: true
  nonnegative: false
  augment: true
  optimizer: muon
  learning_rate: 0.005
data:
  source: phantoms # the shipped weights had real sources too: see docs/model_card.md
  split: "1:3"
  batch_size: 2
  patch: 32
trainer:
  max_steps: 40000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: bf16-mixed
