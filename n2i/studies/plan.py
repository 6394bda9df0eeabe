"""What `n2i reproduce` runs: the paper's table, and as sweeps its open questions and our own recipe."""

from collections.abc import Iterator, Sequence
from functools import partial

from n2i.studies.budgets import PAPERS_NETWORKS, StudyBudget
from n2i.studies.grid import Job, SweepPlan, SweepRow, grid

Changes = dict[str, tuple[str, ...]]  # a row's label, and its flags
ON_VALIDATION = ("--data.test_on=validation", "--model.symmetries=1")
SEEDS = (0, 1, 2)  # of the two small networks
LIMITS = {
    "arc": ("Limited angles", "All 512 views lie within an arc of so many degrees.", ("360", "180", "90")),
    "blur": ("A scintillator", "It blurs each view, noise too, by a σ of so many pixels.", ("0", "1", "2")),
}


def main_jobs(budget: StudyBudget) -> list[Job]:
    if budget.table_only:
        return [Job(name, name, steps=budget.steps.get(name, 0)) for name in ("fbp", "tv", *PAPERS_NETWORKS)]
    learned = (*PAPERS_NETWORKS, "unet_supervised", "lpd_supervised", "best")
    return [
        *(Job(name, name) for name in ("fbp", "fbp_tuned", "tv", "tv_u")),
        Job("tv_i", "tv_i", after="tv_u"),
        *(Job(name, name, steps=budget.steps[name]) for name in learned),
        Job("best_supervised", "best", (_objective("Supervised"),), budget.steps["best"]),
    ]


def studies(budget: StudyBudget) -> list[SweepPlan]:
    if budget.table_only:
        return list(_papers_claims(budget))
    ours = _objectives(budget), _ablation(budget), _robustness(budget), *_limits(budget)
    return [*_papers_questions(budget), *ours]


def _papers_claims(budget: StudyBudget) -> Iterator[SweepPlan]:
    jobs = {name: Job(name, name, steps=steps) for name, steps in budget.steps.items()}

    def applied(name: str, relu: str = "in each split") -> Job:
        """Only the experiment lpd_max has its ReLU after the mean."""
        late = relu == "after the mean"
        flag, folder = f"--model.late_relu={str(late).lower()}", f"{name}_{'late' if late else 'papers'}_relu"
        return (
            jobs[name] if late == (name == "lpd_max") else Job(f"studies/{folder}", name, (flag,), after=name)
        )

    for claim, other in (
        ("lpd_min", "unet_min"),
        ("lpd_max", "unet_max"),
        ("unet_max", "unet_min"),
        ("lpd_max", "lpd_min"),
    ):
        rows = grid({"config": (other, claim)}, applied)
        yield SweepPlan(
            f"{claim}_{other}", f"{claim} against {other}", "At equal steps, as the paper applies them.", rows
        )

    rows = grid({"config": PAPERS_NETWORKS, "ReLU": ("in each split", "after the mean")}, applied)
    yield SweepPlan("late_relu", "Where the ReLU stands", "The same weights, applied in two ways.", rows)
    rows = [
        row._replace(job=row.job._replace(folder=f"studies/{row.job.folder}")) if row.seed else row
        for row in grid({"config": PAPERS_NETWORKS[:2]}, jobs.__getitem__, SEEDS)
    ]
    yield SweepPlan("seeds", "Seeds", "The same scans, with other first weights and another order.", rows)


def _papers_questions(budget: StudyBudget) -> Iterator[SweepPlan]:
    def variants(key: str, changes: Changes, configs: Sequence[str] = PAPERS_NETWORKS[:2]) -> list[SweepRow]:
        def make(config: str, value: str) -> Job:
            name = f"{value} views" if key == "views" else value
            return _variant(budget, config, name if changes[value] else "", changes[value])

        return grid({"config": configs, key: changes}, make)

    no_relu = ("--model.network.final_relu=false", "--model.nonnegative=false")
    yield SweepPlan(
        "relu",
        "The final ReLU",
        "Without it, the output may be negative in training and at inference.",
        variants("ReLU", {"with ReLU": (), "without ReLU": no_relu}),
        curves=True,
    )
    splits: Changes = {split: (f"--data.split={split}",) for split in ("1:1", "7:1", "1:3", "2:2")}
    yield SweepPlan(
        "splits",
        "Splits",
        "Sets of views seen : sets held out.",
        variants("split", {"3:1": (), **splits}),
        plots=["split"],
    )
    yield SweepPlan(
        "views",
        "Fewer views",
        "Trained and tested on scans with this many views, and the same noise in each.",
        variants("views", {"512": ()} | {views: (f"--data.views={views}",) for views in ("128", "64")}),
        plots=["views"],
    )
    per_split = "--model.network=n2i.networks.PerSplitPrimalDual"
    separate: Changes = {
        f"a {side} per split": (per_split, f"--model.network.separate={side}") for side in ("dual", "primal")
    }
    yield SweepPlan(
        "per_split",
        "One network per split",
        "The paper's two proposals: each set of views seen has its own dual, or primal, networks.",
        variants("networks", {"shared": (), **separate}, configs=("lpd_min",)),
    )


def _objectives(budget: StudyBudget) -> SweepPlan:
    interleaved = "--data.scattered=false"
    objectives = {
        "Rescan": (),
        "HeldOutViews": (),
        "Noise2Inverse": (interleaved,),
        "Sparse2Inverse": (interleaved,),
        "Noisier2Inverse": (),
        "Equivariance2Inverse 0.01": ("--model.objective.equivariance=0.01",),
        "Equivariance2Inverse 0.1": ("--model.objective.equivariance=0.1",),
        "Supervised": (),
    }
    seconds, jobs = budget.objective_seconds, {}
    for label, flags in objectives.items():
        flags = (*ON_VALIDATION, _objective(label.split()[0]), *flags)
        jobs[label] = Job(f"studies/{_slug(label)}", "best", flags, seconds=seconds)
    for name in ("Rescan", "HeldOutViews"):
        jobs[f"{name}, 4 times as long"] = jobs[name]._replace(
            folder=f"studies/best_{name.lower()}", seconds=4 * seconds
        )
    note = f"The best network and optimiser, for {seconds} s each. Validation slices, in one pass."
    return SweepPlan("objectives", "Objectives", note, _listed("objective", jobs))


def _ablation(budget: StudyBudget) -> SweepPlan:
    changes = {
        "the recipe": (),
        "Adam for Muon": ("--model.optimizer=adam", "--model.learning_rate=0.002"),
        "no augmentation": ("--model.augment=false",),
        "interleaved sets": ("--data.scattered=false",),
        "one iteration": ("--model.network.iterations=1",),
        "exact FBP weighting": ("--model.weighting=exact",),
    }
    jobs = {
        label: _variant(budget, "best", label, (*ON_VALIDATION, *flags)) for label, flags in changes.items()
    }
    averaged = (*ON_VALIDATION, "--model.symmetries=8")
    jobs["averaged over 8 turns and mirrors"] = Job(
        "studies/best_averaged", "best", averaged, after=jobs["the recipe"].folder
    )
    note = "One change at a time, at equal steps. Validation slices."
    return SweepPlan("ablation", "The recipe", note, _listed("change", jobs))


def _robustness(budget: StudyBudget) -> SweepPlan:
    narrow = ("--data.source_distance=20", "--data.detector_distance=10", "--data.detector_width=4.4")
    changes = {
        "half the noise": ("--data.noise=0.025",),
        "twice the noise": ("--data.noise=0.1",),
        "128 views": ("--data.views=128",),
        "a narrow fan": narrow,
    }
    jobs = {"as trained": Job("best", "best", steps=budget.steps["best"])}
    for label, flags in changes.items():
        jobs[label] = Job(f"studies/{_slug(f'best {label}')}", "best", flags, after="best")
    return SweepPlan(
        "robustness", "Other scans", "The weights of the best recipe, unchanged.", _listed("scan", jobs)
    )


def _limits(budget: StudyBudget) -> Iterator[SweepPlan]:
    """Where each objective stops working. Each study's first value is the paper's scan."""

    def make(key: str, objective: str, value: str) -> Job:
        scan = () if value == LIMITS[key][2][0] else (f"--data.{key}={value}",)
        name = f"{objective} {key} {value}" if scan else objective
        if objective == "FBP":
            return Job(f"studies/{_slug(name)}", "fbp_tuned", scan)
        return _variant(budget, "unet_min", name, (_objective(objective), "--model.weighting=exact", *scan))

    for key, (title, note, values) in LIMITS.items():
        rows = grid({"objective": ("FBP", *budget.limit_objectives), key: values}, partial(make, key))
        yield SweepPlan(
            key, title, f"{note} The small U-Net at equal steps, beside tuned FBP.", rows, plots=[key]
        )


def _listed(key: str, jobs: dict[str, Job]) -> list[SweepRow]:
    return grid({key: jobs}, jobs.__getitem__)


def _variant(budget: StudyBudget, config: str, label: str, flags: tuple[str, ...]) -> Job:
    return Job(f"studies/{_slug(f'{config} {label}')}", config, flags, budget.steps[f"studies/{config}"])


def _objective(name: str) -> str:
    return f"--model.objective=n2i.objectives.{name}"


def _slug(text: str) -> str:
    return "_".join(text.lower().replace(":", "to").split())
