# The shipped weights "sparse": N2I-LPD in three dimensions, on simulated scans with few views.
model:
  network:
    class_path: n2i.networks.VolumePrimalDual
    init_args: {stages: 2}
  objective:
    class_path: n2i.objectives.HeldOutPatches
    init_args: {specks: 6}
  constrained: true
  nonnegative: false
  augment: true
  optimizer: muon
  learning_rate: 0.005
  warmup_steps: 20
data:
  source: phantoms
  sparse: true
  size: 96
  split: "1:7"
  scans: 16
  lifetime: 400
  batch_size: 2
  patch: 32
trainer:
  max_steps: 3200
  val_check_interval: 3200
  limit_val_batches: 4
  log_every_n_steps: 50
  precision: bf16-mixed
