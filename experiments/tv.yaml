# Total variation, with the α that is best on the validation slices. `--model.baseline.alpha X` fixes it instead.
model:
  baseline:
    class_path: n2i.baselines.TV
    init_args: {alpha: 0.0043} # the walnuts' best, where the search starts
  tune: alpha
