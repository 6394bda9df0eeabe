# The paper's large N2I-LPD: 578,260 parameters, trained as in the paper.
# It departs at inference. `n2i test --config lpd_max --model.late_relu false` adds the paper's own row.
model:
  network:
    class_path: n2i.networks.LearnedPrimalDual
    init_args: {channels: 32, layers: 4, iterations: 10}
  objective: n2i.objectives.Noise2Inverse
  weighting: odl
  late_relu: true # clipping each split before the mean leaves a haze in the air (docs/results.md)
  pad_detector: true # of narrower scans than the paper's, whose ends it would draw as a ring
  learning_rate: 0.001
data:
  split: "3:1"
trainer:
  max_steps: 50000
