# The shipped weights "thin": the volume network for scans of a few rows. Start it with --weights general.
model:
  network:
    class_path: n2i.networks.VolumeUNet
    init_args: {channels: 32, blocks: 1, mirror: true}
  objective:
    class_path: n2i.objectives.HeldOutPatches
    init_args: {specks: 32}
  constrained: true
  nonnegative: false
  augment: true
  optimizer: muon
  learning_rate: 0.003
data:
  source: phantoms # the shipped weights had real sources too: see docs/model_card.md
  thin: true
  size: 120
  split: "1:3"
  batch_size: 8
  lifetime: 250
  patch: 32
trainer:
  max_steps: 16000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: bf16-mixed
