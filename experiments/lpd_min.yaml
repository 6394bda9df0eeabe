# The paper's small N2I-LPD: 28,730 parameters.
model:
  network:
    class_path: n2i.networks.LearnedPrimalDual
    init_args: {channels: 16, layers: 2, iterations: 5}
  objective: n2i.objectives.Noise2Inverse
  weighting: odl
  pad_detector: true # of narrower scans than the paper's, whose ends it would draw as a ring
  learning_rate: 0.001
data:
  split: "3:1"
trainer:
  max_steps: 50000
