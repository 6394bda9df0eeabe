# What `n2i reconstruct` trains on a measured volume with few views, starting from the shipped weights "sparse".
model:
  network:
    class_path: n2i.networks.VolumePrimalDual
    init_args: {stages: 2} # `n2i reconstruct` chooses these, and the penalty, on held-out views
  objective:
    class_path: n2i.objectives.HeldOutPatches
  constrained: true
  nonnegative: false
  augment: false
  optimizer: muon
  learning_rate: 0.002
  warmup_steps: 10
data:
  split: "4:1"
  patch: 32
trainer:
  max_steps: 1000
  precision: bf16-mixed
  log_every_n_steps: 20
