# The baseline on volumes: plain Noise2Inverse, with the network, the phantoms and the steps of "general".
model:
  network:
    class_path: n2i.networks.VolumeUNet
    init_args: {channels: 32, blocks: 1}
  objective: n2i.objectives.Noise2Inverse
  constrained: true
  nonnegative: false
  augment: true
  optimizer: muon
  learning_rate: 0.005
data:
  source: phantoms
  split: "3:1"
  batch_size: 2
  patch: 32
trainer:
  max_steps: 40000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: bf16-mixed
